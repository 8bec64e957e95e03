//! Erases type syntax, which Bazel 9 reads and does not check.

use std::ops::Range;

use super::tokens::{self, Kind, Literal, Token};

/// The text without its types, if it has any.
pub(super) fn erase(source: &str, tokens: &[Token]) -> Option<String> {
    let mut eraser = Eraser { source, edits: Vec::new() };
    for statement in tokens.split_inclusive(|token| token.kind == Kind::End) {
        eraser.statement(statement);
    }
    eraser.casts(tokens);
    (!eraser.edits.is_empty()).then(|| tokens::edited(source, eraser.edits))
}

struct Eraser<'a> {
    source: &'a str,
    edits: Vec<(Range<usize>, String)>,
}

/// How many tokens come before the first of `signs` that stands in so many brackets, or before these close.
fn count_until(tokens: &[Token], brackets: usize, signs: &[&str]) -> usize {
    let ends = |token: &Token| {
        token.kind == Kind::End
            || token.brackets < brackets
            || (token.brackets == brackets && signs.contains(&token.text))
    };
    tokens.iter().position(ends).unwrap_or(tokens.len())
}

impl Eraser<'_> {
    fn statement(&mut self, tokens: &[Token]) {
        let [first, second, third, ..] = tokens else { return };
        let whole = &tokens[..tokens.len() - 1];
        match (first.kind, first.text, second.text) {
            (_, "def", _) => self.signature(&tokens[2..]),
            (_, "type", name)
                if second.kind == Kind::Word && name != "in" && matches!(third.text, "=" | "[") =>
            {
                self.replace(whole, &format!("{name} = None"));
            }
            (Kind::Word, name, ":") if !matches!(name, "else" | "lambda") && third.kind != Kind::End => {
                match count_until(tokens, 0, &["="]) {
                    end if end == whole.len() => self.replace(whole, "pass"),
                    end => self.replace(&tokens[1..end], ""),
                }
            }
            _ => {}
        }
    }

    /// `tokens` follow the function's name.
    fn signature(&mut self, tokens: &[Token]) {
        let mut at = 0;
        if tokens[0].text == "[" {
            at = count_until(tokens, 0, &["("]);
            self.replace(&tokens[..at], "");
        }
        let mut open_lambdas = 0;
        while let Some(token) = tokens.get(at) {
            let length = match (token.text, token.brackets) {
                (":", 0) => return,
                ("->", 0) => count_until(&tokens[at..], 0, &[":"]),
                (":", 1) if open_lambdas == 0 => count_until(&tokens[at..], 1, &[",", "="]),
                (":", 1) => {
                    open_lambdas -= 1;
                    0
                }
                (text, brackets) => {
                    open_lambdas += usize::from(text == "lambda" && brackets == 1);
                    0
                }
            };
            self.replace(&tokens[at..at + length], "");
            at += length.max(1);
        }
    }

    /// `cast(type, value)` is its value, unless the file has a `cast` of its own, as earlier releases allow.
    fn casts(&mut self, tokens: &[Token]) {
        let mut calls = Vec::new();
        for (index, token) in tokens.iter().enumerate().filter(|(_, token)| token.text.contains("cast")) {
            let before = index.checked_sub(1).map_or("", |before| tokens[before].text);
            match (token.kind, token.text) {
                (Kind::Text, text) if Literal::at(text).body() == Some("cast") => return,
                (_, "cast") if before == "def" => return,
                (_, "cast") if before == "." => {}
                (_, "cast") if tokens[index + 1].text == "(" => calls.push(index),
                (_, "cast") => return,
                _ => {}
            }
        }
        for index in calls {
            let comma = index + 2 + count_until(&tokens[index + 2..], tokens[index].brackets + 1, &[","]);
            let call = tokens[index].start..tokens[comma].end();
            let is_apart =
                |(erased, _): &(Range<usize>, _)| erased.end <= call.start || call.end <= erased.start;
            if tokens[comma].text == "," && self.edits.iter().all(is_apart) {
                self.replace(&tokens[index..=comma], "(");
            }
        }
    }

    fn replace(&mut self, tokens: &[Token], with: &str) {
        if let (Some(first), Some(last)) = (tokens.first(), tokens.last()) {
            let range = first.start..last.end();
            let lines = self.source[range.clone()].matches('\n').count();
            self.edits.push((range, format!("{with} {}", "\\\n".repeat(lines))));
        }
    }
}
