//! Reads JSON as leniently as Bazel reads that of a registry or a credential helper.
//!
//! That is Gson's dialect, which no JSON5 crate reads. It allows comments of three kinds, single quotes or none, `=` or
//! `=>` for a colon, and `;` for a comma.

use serde::de::DeserializeOwned;
use serde_json::Value as Json;

/// Parses `text`. A top-level field that is `null` counts as absent.
pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> serde_json::Result<T> {
    serde_json::from_str(text).or_else(|_| {
        let mut json: Json = serde_json::from_str(&strict(text))?;
        if let Some(fields) = json.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        serde_json::from_value(json)
    })
}

/// Rewrites `text` as standard JSON, and keeps its line numbers. A real mistake stays a mistake.
fn strict(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        let length = match rest.as_bytes() {
            [b'#', ..] | [b'/', b'/', ..] => rest.find('\n').unwrap_or(rest.len()),
            [b'/', b'*', ..] if rest[2..].contains("*/") => {
                let comment = rest[2..].split("*/").next().unwrap_or_default();
                out.extend(comment.matches('\n'));
                comment.len() + 4
            }
            [b'"' | b'\'', ..] => copy_string(rest, first, &mut out),
            [b'=', after @ ..] => {
                out.push(':');
                if after.starts_with(b">") { 2 } else { 1 }
            }
            _ if ends_word(first) => {
                out.push(if first == ';' { ',' } else { first });
                1
            }
            _ => {
                let word = rest.split(ends_word).next().unwrap_or(rest);
                match serde_json::from_str::<Json>(word) {
                    Ok(_) => out.push_str(word),
                    Err(_) => out.push_str(&Json::from(word).to_string()),
                }
                word.len()
            }
        };
        rest = &rest[length..];
    }
    out
}

fn ends_word(character: char) -> bool {
    character.is_ascii_whitespace() || "{}[]:,;=/\\#".contains(character)
}

/// Copies the string that `text` starts with, and returns its length in `text`.
fn copy_string(text: &str, quote: char, out: &mut String) -> usize {
    out.push('"');
    let mut characters = text.chars();
    characters.next();
    while let Some(character) = characters.next() {
        match character {
            _ if character == quote => {
                out.push('"');
                break;
            }
            '\\' => match characters.next() {
                Some('\'') => out.push('\''),
                escaped => out.extend(std::iter::once('\\').chain(escaped)),
            },
            '"' => out.push_str("\\\""),
            ..' ' => out.push_str(&format!("\\u{:04x}", u32::from(character))),
            _ => out.push(character),
        }
    }
    text.len() - characters.as_str().len()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_mistake_keeps_its_line() {
        assert_eq!(parse::<Json>("/* a\n b */ {\n# c\n a: [1 2]}").unwrap_err().line(), 4);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn signs_within_strings_stay(text in r#"[a/*#'"\\=;>é\n]{0,12}"#) {
            let json = json!({ &text: [&text, 1.5, true] });
            prop_assert_eq!(parse::<Json>(&format!("// note\n{json}")).unwrap(), json);
        }
    }
}
