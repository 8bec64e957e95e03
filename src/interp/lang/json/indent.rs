//! `json.indent`. As in Bazel it keeps the spelling of strings and numbers, and checks only the outline.

use anyhow::{Context, Result, bail};

use crate::interp::lang::limits;

const SPACES: [char; 4] = [' ', '\t', '\r', '\n'];

pub(super) fn indented(json: &str, prefix: &str, indent: &str) -> Result<String> {
    let mut out = String::with_capacity(json.len() * 2);
    let newline = |out: &mut String, depth: usize| {
        out.extend(["\n", prefix, &indent.repeat(depth)]);
        limits::check_length(out.len().try_into()?)
    };
    let (mut rest, mut depth) = (json, 0_usize);
    loop {
        rest = rest.trim_start_matches(SPACES);
        let token;
        (token, rest) =
            token_length(rest).and_then(|length| rest.split_at_checked(length)).context(INVALID)?;
        match token {
            "[" | "{" => {
                out.push_str(token);
                rest = rest.trim_start_matches(SPACES);
                if let Some(after) = rest.strip_prefix([']', '}']) {
                    out.push_str(&rest[..1]);
                    rest = after;
                } else {
                    depth += 1;
                    newline(&mut out, depth)?;
                }
            }
            "]" | "}" | "," | ":" if depth == 0 => bail!(INVALID),
            "]" | "}" => {
                depth -= 1;
                newline(&mut out, depth)?;
                out.push_str(token);
            }
            "," => {
                out.push(',');
                newline(&mut out, depth)?;
            }
            ":" => out.push_str(": "),
            _ => out.push_str(token),
        }
        if depth == 0 {
            return Ok(out);
        }
    }
}

const INVALID: &str = "invalid JSON: it ends too soon, or has a character that is out of place";

fn token_length(text: &str) -> Option<usize> {
    match text.bytes().next()? {
        b'[' | b']' | b'{' | b'}' | b',' | b':' => Some(1),
        b'n' | b't' => Some(4),
        b'f' => Some(5),
        b'-' | b'0'..=b'9' => {
            Some(text.find(|c: char| !c.is_ascii_digit() && !"+-.eE".contains(c)).unwrap_or(text.len()))
        }
        b'"' => {
            let mut is_escaped = true;
            let closes = |byte| {
                let was_escaped = is_escaped;
                is_escaped = !was_escaped && byte == b'\\';
                !was_escaped && byte == b'"'
            };
            text.bytes().position(closes).map(|end| end + 1)
        }
        _ => None,
    }
}
