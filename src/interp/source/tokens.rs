//! Cuts source text into tokens. It refuses nothing: the crate's parser reports what is wrong.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Word,
    Number,
    /// A string literal, with its quotes.
    Text,
    Open,
    Close,
    /// An operator, or punctuation.
    Sign,
    /// An empty token directly after the last of a statement.
    End,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub(super) kind: Kind,
    pub(super) text: &'a str,
    pub(super) start: usize,
    /// How many brackets are open around it. A bracket does not count itself.
    pub(super) brackets: usize,
}

impl Token<'_> {
    pub(super) fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub(super) fn range(&self) -> Range<usize> {
        self.start..self.end()
    }
}

/// The last token, if there is any, is a [`Kind::End`].
pub(super) fn tokens(source: &str) -> Vec<Token<'_>> {
    let mut tokens: Vec<Token> = Vec::with_capacity(source.len() / 6);
    let end_statement = |tokens: &mut Vec<Token>| {
        if let Some(last) = tokens.last().filter(|last| last.kind != Kind::End) {
            tokens.push(Token { kind: Kind::End, text: "", start: last.end(), brackets: 0 });
        }
    };
    let (mut start, mut brackets) = (0, 0);
    while let Some(rest) = source.get(start..).filter(|rest| !rest.is_empty()) {
        let run =
            |belongs: fn(u8) -> bool| rest.bytes().position(|byte| !belongs(byte)).unwrap_or(rest.len());
        let (kind, length) = match rest.as_bytes() {
            [b'\n' | b';', ..] if brackets == 0 => {
                end_statement(&mut tokens);
                (None, 1)
            }
            [b' ' | b'\t' | b'\r' | b'\n', ..] => (None, 1),
            [b'\\', b'\n', ..] => (None, 2),
            [b'\\', b'\r', b'\n', ..] => (None, 3),
            [b'#', ..] => (None, run(|byte| byte != b'\n')),
            [b'"' | b'\'', ..] | [b'r', b'"' | b'\'', ..] => (Some(Kind::Text), Literal::at(rest).length),
            [b'0'..=b'9', ..] => {
                (Some(Kind::Number), run(|byte| byte.is_ascii_alphanumeric() || byte == b'.'))
            }
            [b'a'..=b'z' | b'A'..=b'Z' | b'_', ..] => {
                (Some(Kind::Word), run(|byte| byte.is_ascii_alphanumeric() || byte == b'_'))
            }
            [b'(' | b'[' | b'{', ..] => (Some(Kind::Open), 1),
            [b')' | b']' | b'}', ..] => (Some(Kind::Close), 1),
            [b'<', b'<', b'=', ..] | [b'>', b'>', b'=', ..] | [b'/', b'/', b'=', ..] => (Some(Kind::Sign), 3),
            [b'-', b'>', ..] | [b'*', b'*', ..] => (Some(Kind::Sign), 2),
            [sign, b'=', ..] if b"+-*/%&|^<>=!".contains(sign) => (Some(Kind::Sign), 2),
            _ => (Some(Kind::Sign), rest.ceil_char_boundary(1)),
        };
        if let Some(kind) = kind {
            brackets = usize::saturating_sub(brackets, usize::from(kind == Kind::Close));
            tokens.push(Token { kind, text: &rest[..length], start, brackets });
            brackets += usize::from(kind == Kind::Open);
        }
        start += length;
    }
    end_statement(&mut tokens);
    tokens
}

/// A string literal.
pub(super) struct Literal<'a> {
    is_raw: bool,
    quote: &'a str,
    /// `None` if the closing quote is missing.
    body: Option<&'a str>,
    length: usize,
}

impl<'a> Literal<'a> {
    /// The literal that `text` starts with.
    pub(super) fn at(text: &'a str) -> Self {
        let (bytes, is_raw) = (text.as_bytes(), text.starts_with('r'));
        let opening = usize::from(is_raw);
        let is_triple = bytes[opening..].starts_with(&[bytes[opening]; 3]);
        let start = opening + if is_triple { 3 } else { 1 };
        let quote = &text[opening..start];
        let mut end = start;
        while end < bytes.len() && (bytes[end] != b'\n' || is_triple) {
            if bytes[end] == bytes[opening] && bytes[end..].starts_with(quote.as_bytes()) {
                return Self { is_raw, quote, body: Some(&text[start..end]), length: end + quote.len() };
            }
            end += match bytes[end..] {
                [b'\\', b'\r', b'\n', ..] => 3,
                [b'\\', ..] => 2,
                _ => 1,
            };
        }
        Self { is_raw, quote, body: None, length: end.min(bytes.len()) }
    }

    pub(super) fn body(&self) -> Option<&'a str> {
        self.body
    }

    /// A spelling from which the crate gets Bazel's value, if it would not from this one. It drops
    /// carriage returns, and the backslash before a quote in a raw string.
    pub(super) fn respelled(&self) -> Option<String> {
        let body = self.body.filter(|body| body.contains('\r') || (self.is_raw && body.contains('\\')))?;
        let mut escaped = self.quote.to_owned();
        let mut characters = body.chars().peekable();
        while let Some(character) = characters.next() {
            match character {
                '\r' => escaped.push_str("\\r"),
                '\\' => {
                    characters.next_if_eq(&'\r');
                    if self.is_raw {
                        escaped.push_str("\\\\");
                    }
                    match characters.next() {
                        Some('\n') if self.is_raw => escaped.push_str("\\n\\\n"),
                        Some(next) if self.is_raw && !matches!(next, '"' | '\'' | '\\') => escaped.push(next),
                        Some(next) => escaped.extend(['\\', next]),
                        None => {}
                    }
                }
                other => escaped.push(other),
            }
        }
        Some(escaped + self.quote)
    }
}

/// Replaces ranges of `source`, which must not overlap. Insertions at one place keep their order.
pub(super) fn edited(source: &str, mut edits: Vec<(Range<usize>, String)>) -> String {
    edits.sort_by_key(|(range, _)| (range.start, range.end));
    let mut text = String::with_capacity(source.len() + edits.len() * 8);
    let mut copied = 0;
    for (range, replacement) in &edits {
        text.extend([&source[copied..range.start], replacement]);
        copied = range.end;
    }
    text + &source[copied..]
}
