//! One pass over the tokens of a file, which notes the edits that adapt it.

use std::ops::Range;

use anyhow::{Result, bail};

use super::tokens::{self, Kind, Literal, Token};
use crate::interp::lang::adapters::{self, RESERVED_NAMES, RESERVED_SUFFIX};

/// How deep brackets and blocks may nest.
const MAX_NESTING: usize = 200;

/// How many operators, calls and `elif`s may chain. Each is a level of the syntax tree.
const MAX_CHAIN: usize = 2000;

/// The adapted text, or else the number of a line and what is wrong there.
pub(super) fn rewrite(source: &str, tokens: &[Token]) -> Result<String, (usize, anyhow::Error)> {
    let has_reserved_names = tokens.iter().any(|token| RESERVED_NAMES.contains(&token.text));
    let mut scanner = Scanner { source, tokens, has_reserved_names, ..Scanner::default() };
    for (index, token) in tokens.iter().enumerate() {
        scanner.index = index;
        scanner.token(token).map_err(|error| (source[..token.start].matches('\n').count() + 1, error))?;
    }
    Ok(tokens::edited(source, scanner.edits))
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
    /// Where the bracket opened, if it calls an operand that is not yet wrapped.
    call: Option<usize>,
    /// Whether the brackets hold the arguments of a call, and how far the argument at hand has come.
    argument: Option<Argument>,
    /// The index is a tuple, and was given brackets of its own.
    has_tuple_index: bool,
    /// How deep the syntax tree is where this level opens, and where the scanner stands.
    base_depth: usize,
    depth: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Argument {
    /// It starts with `*`, and was given a call, which its end must close.
    is_spread: bool,
    /// How many lambdas have yet to reach their `:`. Until then, a comma or a `*` belongs to their parameters.
    open_lambdas: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Last {
    #[default]
    StatementEnd,
    Operand,
    Dot(usize),
    Operator,
}

/// The kind of the statement at hand, and how far it has come.
#[derive(Clone, Copy, Default, PartialEq)]
enum Statement {
    #[default]
    Plain,
    Def,
    Load,
    LoopVariables,
    /// After the `in` that ends here.
    LoopItems(usize),
    /// The items are a tuple, and were given an opening bracket.
    LoopTuple,
    /// An augmented assignment was given a call, which the statement's end must close.
    Update,
}

#[derive(Default)]
struct Scanner<'a> {
    source: &'a str,
    tokens: &'a [Token<'a>],
    index: usize,
    has_reserved_names: bool,
    last: Last,
    statement: Statement,
    level: Level,
    outer_levels: Vec<Level>,
    /// The indentation of each open block, with the `elif`s seen there.
    blocks: Vec<(usize, usize)>,
    edits: Vec<(Range<usize>, String)>,
}

impl Scanner<'_> {
    fn token(&mut self, token: &Token) -> Result<()> {
        self.gap_before(token);
        match token.kind {
            Kind::Text => self.text(token),
            Kind::Number => self.operand(token),
            Kind::Word => self.word(token),
            Kind::Open => self.open(token),
            Kind::Close => {
                self.end_argument(token);
                if self.level.has_tuple_index {
                    self.insert(token.start, ")");
                }
                self.level = self.outer_levels.pop().unwrap_or_default();
                self.last = Last::Operand;
            }
            Kind::Sign => self.sign(token),
            Kind::End => {
                if std::mem::take(&mut self.statement) == Statement::Update {
                    self.insert(token.start, "))");
                }
                self.last = Last::StatementEnd;
            }
        }
        if self.outer_levels.len() > MAX_NESTING || self.blocks.len() > MAX_NESTING {
            bail!("this nests more than {MAX_NESTING} deep; give some of the parts names of their own");
        }
        if self.level.depth > MAX_CHAIN {
            bail!("this chains more than {MAX_CHAIN} operations; split it into several statements");
        }
        Ok(())
    }

    /// The crate takes no tab between tokens. As in Bazel, a tab may not indent.
    fn gap_before(&mut self, token: &Token) {
        let start = self.index.checked_sub(1).map_or(0, |before| self.tokens[before].end());
        let mut gap = &self.source[start..token.start];
        if self.last == Last::StatementEnd {
            self.statement = match token.text {
                "for" => Statement::LoopVariables,
                "def" => Statement::Def,
                "load" => Statement::Load,
                _ => Statement::Plain,
            };
            if let Some(line_end) = gap.rfind('\n').or((start == 0).then_some(0)) {
                self.begin_line(gap[line_end..].trim_start_matches('\n').len(), token);
                gap = &gap[..line_end];
            }
        }
        if gap.contains('\t') {
            self.edits.push((start..start + gap.len(), gap.replace('\t', " ")));
        }
    }

    fn begin_line(&mut self, indent: usize, first: &Token) {
        let mut branches = 0;
        while let Some((block, elifs)) = self.blocks.pop_if(|(block, _)| *block >= indent) {
            if block == indent && matches!(first.text, "elif" | "else") {
                branches = elifs + 1;
            }
        }
        self.blocks.push((indent, branches));
        self.level.depth = self.blocks.iter().map(|(_, elifs)| elifs).sum();
        self.level.base_depth = self.level.depth;
    }

    fn text(&mut self, token: &Token) {
        self.operand(token);
        let literal = Literal::at(token.text);
        if self.statement == Statement::Load
            && let Some(name) = literal.body().filter(|name| RESERVED_NAMES.contains(name))
        {
            self.edits.push((token.range(), format!("\"{name}{RESERVED_SUFFIX}\"")));
        } else if let Some(spelling) = literal.respelled() {
            self.edits.push((token.range(), spelling));
        }
    }

    fn open(&mut self, token: &Token) {
        let follows_operand = self.last == Last::Operand;
        if !follows_operand {
            self.operand(token);
        }
        self.operator();
        self.outer_levels.push(self.level);
        let declares = token.brackets == 0 && matches!(self.statement, Statement::Def | Statement::Load);
        self.level.index = (follows_operand && token.text == "[").then_some(token.start);
        self.level.call = (follows_operand && token.text == "(" && !declares).then_some(token.start);
        self.level.argument = self.level.call.map(|_| Argument::default());
        self.level.has_tuple_index = false;
        self.level.base_depth = self.level.depth;
    }

    fn sign(&mut self, token: &Token) {
        let is_outermost = token.brackets == 0;
        match token.text {
            "." if self.last == Last::Operand => {
                self.level.depth += 1;
                self.last = Last::Dot(token.start);
                return;
            }
            "," => {
                self.end_argument(token);
                // The crate takes `x[a, b]` for a type's parameters.
                if let Some(bracket) = self.level.index.take() {
                    self.edits.push((bracket..bracket + 1, "[(".to_owned()));
                    self.level.has_tuple_index = true;
                }
                if is_outermost && let Statement::LoopItems(end) = self.statement {
                    self.edits.push((end - 1..end, "n(".to_owned()));
                    self.statement = Statement::LoopTuple;
                }
                self.level.depth = self.level.base_depth;
                self.last = Last::Operator;
                return;
            }
            ":" if is_outermost => {
                // A block may follow on the same line.
                match self.statement {
                    Statement::Update => {}
                    Statement::LoopTuple => {
                        self.insert(token.start, ")");
                        self.statement = Statement::Plain;
                    }
                    _ => self.statement = Statement::Plain,
                }
            }
            "*" if self.last != Last::Operand && ![",", ")"].contains(&self.next().text) => {
                if let Some(argument @ Argument { is_spread: false, open_lambdas: 0 }) =
                    &mut self.level.argument
                {
                    argument.is_spread = true;
                    self.edits.push((token.range(), format!("*{}(", adapters::SPREAD)));
                }
            }
            ":" => {
                if let Some(argument) = &mut self.level.argument {
                    argument.open_lambdas = argument.open_lambdas.saturating_sub(1);
                }
                if let (Some(bracket), Some(outer)) = (self.level.index.take(), self.outer_levels.last()) {
                    self.wrap(adapters::SLICE, *outer, bracket);
                }
            }
            "**" if self.has_reserved_names => self.wrap_callee(),
            // Nothing but a number can lose a number, and the crate is right about those.
            "-=" if self.next().kind == Kind::Number => {}
            "%=" | "*=" | "<<=" | "-=" | "|=" | "&=" | "^=" if is_outermost => {
                let sign = token.text.trim_end_matches('=');
                self.edits.push((token.range(), format!("+= {}(\"{sign}\", (", adapters::UPDATE)));
                self.statement = Statement::Update;
            }
            _ => {}
        }
        self.operator();
    }

    fn word(&mut self, token: &Token) {
        let is_reserved = RESERVED_NAMES.contains(&token.text);
        match (self.last, token.text) {
            (Last::Dot(dot), name) => {
                if is_reserved {
                    self.open_call(adapters::FIELD, self.level);
                    self.edits.push((dot..dot + 1, ",".to_owned()));
                    self.edits.push((token.range(), format!("\"{name}\")")));
                } else if self.is_at(["os", ".", "environ", ".", "get"], 2) {
                    self.open_call(adapters::ENVIRON, self.level);
                    self.edits.push((dot..dot + 1, String::new()));
                    self.edits.push((token.range(), ")".to_owned()));
                } else if let Some(adapter) = adapters::of_method(name) {
                    self.wrap(adapter, self.level, dot);
                }
                self.last = Last::Operand;
            }
            (_, "in") if token.brackets == 0 && self.statement == Statement::LoopVariables => {
                self.statement = Statement::LoopItems(token.end());
                self.operator();
            }
            (_, "lambda") => {
                if let Some(argument) = &mut self.level.argument {
                    argument.open_lambdas += 1;
                }
                self.operator();
            }
            (_, "and" | "or" | "not" | "in" | "if" | "elif" | "else" | "for" | "return") => self.operator(),
            (_, name) => {
                if is_reserved && self.next().text == "=" {
                    self.wrap_callee();
                }
                self.operand(token);
                if is_reserved {
                    self.edits.push((token.range(), format!("{name}{RESERVED_SUFFIX}")));
                }
            }
        }
    }

    fn end_argument(&mut self, token: &Token) {
        if let Some(argument @ Argument { is_spread: true, open_lambdas: 0 }) = &mut self.level.argument {
            argument.is_spread = false;
            self.insert(token.start, ")");
        }
    }

    /// Whether these are the tokens here, of which `before` come before the present one.
    fn is_at<const N: usize>(&self, texts: [&str; N], before: usize) -> bool {
        let here = self.index.checked_sub(before).and_then(|start| self.tokens.get(start..start + N));
        here.is_some_and(|tokens| tokens.iter().map(|token| token.text).eq(texts))
    }

    /// Lets the function that is being called take arguments under reserved names.
    fn wrap_callee(&mut self) {
        if let (Some(bracket), Some(outer)) = (self.level.call.take(), self.outer_levels.last()) {
            self.wrap(adapters::CALLEE, *outer, bracket);
        }
    }

    /// Passes the latest operand of `level`, up to `end`, to `function`.
    fn wrap(&mut self, function: &str, level: Level, end: usize) {
        self.open_call(function, level);
        self.insert(end, ")");
    }

    fn open_call(&mut self, function: &str, level: Level) {
        let start = level.operand;
        let gap = if self.source[..start].ends_with(char::is_alphanumeric) { " " } else { "" };
        // The call that closes last must open first.
        self.edits.insert(level.earlier_edits, (start..start, format!("{gap}{function}(")));
        self.level.depth += 1;
    }

    fn insert(&mut self, at: usize, text: &str) {
        self.edits.push((at..at, text.to_owned()));
    }

    fn operand(&mut self, token: &Token) {
        self.level.operand = token.start;
        self.level.earlier_edits = self.edits.len();
        self.last = Last::Operand;
    }

    fn operator(&mut self) {
        self.level.depth += 1;
        self.last = Last::Operator;
    }

    /// Only the end of a statement may have no token after it.
    fn next(&self) -> &Token<'_> {
        &self.tokens[self.index + 1]
    }
}
