//! One pass over source text, which notes the edits that adapt it.

use std::ops::Range;

use anyhow::{Result, bail};

use crate::interp::lang::{ADAPTED_METHODS, ADAPTER, STRUCT_ADAPTER, STRUCT_METHODS};

/// How deep brackets and blocks may nest.
const MAX_NESTING: usize = 200;

/// How many operators, calls and `elif`s may chain. Each is a level of the syntax tree.
const MAX_CHAIN: usize = 2000;

/// The adapted text, or else the number of a line and what is wrong there.
pub(super) fn rewrite(source: &str) -> Result<String, (usize, anyhow::Error)> {
    let mut scanner = Scanner { source, ..Scanner::default() };
    scanner.scan().map_err(|error| {
        let line = source.bytes().take(scanner.at).filter(|byte| *byte == b'\n').count() + 1;
        (line, error)
    })?;
    scanner.edits.sort_by_key(|(range, _)| (range.start, range.end));
    let mut adapted = String::with_capacity(source.len() + scanner.edits.len() * ADAPTER.len());
    let mut copied = 0;
    for (range, replacement) in &scanner.edits {
        adapted.extend([&source[copied..range.start], replacement]);
        copied = range.end;
    }
    Ok(adapted + &source[copied..])
}

/// What the scanner knows within one pair of brackets, or outside all.
#[derive(Clone, Copy, Default)]
struct Level {
    /// Where the latest operand began, with its chain of fields, calls and indexes.
    operand: usize,
    /// How many edits were made before that.
    earlier_edits: usize,
    /// Where the bracket opened, if it indexes an operand and no `:` has been seen in it.
    index: Option<usize>,
    /// The index is a tuple, and was given brackets of its own.
    has_tuple_index: bool,
    /// How deep the syntax tree is where this level opens, and where the scanner stands.
    base_depth: usize,
    depth: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Last {
    #[default]
    LineStart,
    Operand,
    Dot(usize),
    Operator,
}

#[derive(Default)]
struct Scanner<'a> {
    source: &'a str,
    at: usize,
    last: Last,
    level: Level,
    outer_levels: Vec<Level>,
    /// The indentation of each open block, with the `elif`s seen there.
    blocks: Vec<(usize, usize)>,
    line_start: usize,
    /// A `%=` was rewritten, and the statement's end must close its bracket.
    open_assignment: bool,
    edits: Vec<(Range<usize>, String)>,
}

impl Scanner<'_> {
    fn scan(&mut self) -> Result<()> {
        while let Some(byte) = self.peek() {
            let start = self.at;
            self.at += 1;
            match byte {
                b' ' | b'\r' => {}
                // As in Bazel, a tab may not indent.
                b'\t' if self.last == Last::LineStart => {}
                b'\t' => self.edits.push((start..self.at, " ".to_owned())),
                b'\\' => {
                    self.skip_while(|byte| byte == b'\r');
                    self.at += usize::from(self.peek() == Some(b'\n'));
                }
                b'#' => {
                    self.end_statement(start);
                    self.skip_while(|byte| byte != b'\n');
                }
                b'\n' => {
                    self.end_statement(start);
                    self.line_start = self.at;
                }
                _ => self.token(start, byte)?,
            }
        }
        self.end_statement(self.source.len());
        Ok(())
    }

    fn token(&mut self, start: usize, byte: u8) -> Result<()> {
        if self.last == Last::LineStart {
            self.begin_line(start);
        }
        match byte {
            b'"' | b'\'' => self.string(start, start),
            b'r' if matches!(self.peek(), Some(b'"' | b'\'')) => self.string(start, start + 1),
            b'0'..=b'9' => {
                self.skip_while(|byte| byte.is_ascii_alphanumeric() || byte == b'.');
                self.operand(start);
            }
            b'a'..=b'z' | b'A'..=b'Z' | b'_' => self.word(start),
            b'(' | b'[' | b'{' => {
                let follows_operand = self.last == Last::Operand;
                if !follows_operand {
                    self.operand(start);
                }
                self.operator();
                self.outer_levels.push(self.level);
                self.level.index = (follows_operand && byte == b'[').then_some(start);
                self.level.has_tuple_index = false;
                self.level.base_depth = self.level.depth;
            }
            b')' | b']' | b'}' => {
                if self.level.has_tuple_index {
                    self.edits.push((start..start, ")".to_owned()));
                }
                self.level = self.outer_levels.pop().unwrap_or_default();
                self.last = Last::Operand;
            }
            b'.' if self.last == Last::Operand => {
                self.level.depth += 1;
                self.last = Last::Dot(start);
            }
            b',' => {
                // The crate takes `x[a, b]` for a type's parameters.
                if let Some(bracket) = self.level.index.take() {
                    self.edits.push((bracket..bracket + 1, "[(".to_owned()));
                    self.level.has_tuple_index = true;
                }
                self.level.depth = self.level.base_depth;
                self.last = Last::Operator;
            }
            b':' => {
                // The crate's strings do not take `None` as a bound of a slice.
                if let (Some(bracket), Some(outer)) = (self.level.index.take(), self.outer_levels.last()) {
                    self.wrap_receiver(ADAPTER, *outer, bracket);
                }
                self.operator();
            }
            b';' => {
                self.end_statement(start);
                self.last = Last::Operator;
            }
            b'%' if self.peek() == Some(b'=') && self.last == Last::Operand => self.percent_assignment(start),
            _ => self.operator(),
        }
        if self.outer_levels.len() > MAX_NESTING || self.blocks.len() > MAX_NESTING {
            bail!("this nests more than {MAX_NESTING} deep; give some of the parts names of their own");
        }
        if self.level.depth > MAX_CHAIN {
            bail!("this chains more than {MAX_CHAIN} operations; split it into several statements");
        }
        Ok(())
    }

    fn begin_line(&mut self, start: usize) {
        let indent = start - self.line_start;
        let rest = &self.source.as_bytes()[start..];
        let mut branches = 0;
        while let Some((block, elifs)) = self.blocks.pop_if(|(block, _)| *block >= indent) {
            if block == indent && (rest.starts_with(b"elif") || rest.starts_with(b"else")) {
                branches = elifs + 1;
            }
        }
        self.blocks.push((indent, branches));
        self.level.depth = self.blocks.iter().map(|(_, elifs)| elifs).sum();
        self.level.base_depth = self.level.depth;
    }

    fn end_statement(&mut self, end: usize) {
        if self.outer_levels.is_empty() {
            self.last = Last::LineStart;
            if std::mem::take(&mut self.open_assignment) {
                let end = end - usize::from(self.source[..end].ends_with('\r'));
                self.edits.push((end..end, ")".to_owned()));
            }
        }
    }

    /// `x %= y` becomes `x = x % (y)`.
    fn percent_assignment(&mut self, start: usize) {
        self.at += 1;
        let target = self.source[self.level.operand..start].replace(['\t', '\r', '\n'], " ");
        self.edits.push((start..self.at, format!("= {target} % (")));
        self.open_assignment = true;
        self.operator();
    }

    fn word(&mut self, start: usize) {
        self.skip_while(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        match (self.last, &self.source[start..self.at]) {
            (Last::Dot(dot), name) => {
                if self.source[self.at..].trim_ascii_start().starts_with('(') {
                    if ADAPTED_METHODS.contains(&name) {
                        self.wrap_receiver(ADAPTER, self.level, dot);
                    } else if STRUCT_METHODS.contains(&name) {
                        self.wrap_receiver(STRUCT_ADAPTER, self.level, dot);
                    }
                }
                self.last = Last::Operand;
            }
            (_, "and" | "or" | "not" | "in" | "if" | "elif" | "else" | "for" | "return" | "lambda") => {
                self.operator()
            }
            _ => self.operand(start),
        }
    }

    fn wrap_receiver(&mut self, function: &str, level: Level, end: usize) {
        let start = level.operand;
        let gap = if self.source[..start].ends_with(char::is_alphanumeric) { " " } else { "" };
        // The call that closes last must open first.
        self.edits.insert(level.earlier_edits, (start..start, format!("{gap}{function}(")));
        self.edits.push((end..end, ")".to_owned()));
        self.level.depth += 1;
    }

    /// The crate drops carriage returns, and the backslash before a quote in a raw string.
    fn string(&mut self, start: usize, quote_at: usize) {
        let bytes = self.source.as_bytes();
        let triple = [bytes[quote_at]; 3];
        let quote = if bytes[quote_at..].starts_with(&triple) { &triple[..] } else { &triple[..1] };
        let body_start = quote_at + quote.len();
        let mut end = body_start;
        while end < bytes.len()
            && !bytes[end..].starts_with(quote)
            && (bytes[end] != b'\n' || quote.len() == 3)
        {
            end += if bytes[end..].starts_with(b"\\\r\n") { 3 } else { 1 + usize::from(bytes[end] == b'\\') };
        }
        self.operand(start);
        self.at = end.min(bytes.len());
        if !bytes[self.at..].starts_with(quote) {
            return;
        }
        self.at += quote.len();
        let (body, raw) = (&self.source[body_start..end], start < quote_at);
        if body.contains('\r') || (raw && body.contains('\\')) {
            self.edits.push((start..quote_at, String::new()));
            self.edits.push((body_start..end, escape_literal(body, raw)));
        }
    }

    fn operand(&mut self, start: usize) {
        self.level.operand = start;
        self.level.earlier_edits = self.edits.len();
        self.last = Last::Operand;
    }

    fn operator(&mut self) {
        self.level.depth += 1;
        self.last = Last::Operator;
    }

    fn peek(&self) -> Option<u8> {
        self.source.as_bytes().get(self.at).copied()
    }

    fn skip_while(&mut self, belongs: impl Fn(u8) -> bool) {
        while self.peek().is_some_and(&belongs) {
            self.at += 1;
        }
    }
}

/// Spells the body of a literal so that the crate, reading it as not raw, gets Bazel's value.
fn escape_literal(body: &str, raw: bool) -> String {
    let mut escaped = String::with_capacity(body.len() + 8);
    let mut characters = body.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\r' => escaped.push_str("\\r"),
            '\\' => {
                characters.next_if_eq(&'\r');
                if raw {
                    escaped.push_str("\\\\");
                }
                match characters.next() {
                    Some('\n') if raw => escaped.push_str("\\n\\\n"),
                    Some(next) if raw && !matches!(next, '"' | '\'' | '\\') => escaped.push(next),
                    Some(next) => escaped.extend(['\\', next]),
                    None => {}
                }
            }
            other => escaped.push(other),
        }
    }
    escaped
}
