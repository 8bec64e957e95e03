//! Quotes and escapes in case files.

/// Splits at white space that is not in quotes. A backslash means nothing here.
pub fn split(line: &str) -> Vec<String> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    for letter in line.chars() {
        match (quote, letter) {
            (None, ' ' | '\t') => words.extend(word.take()),
            (None, '"' | '\'') => {
                quote = Some(letter);
                word.get_or_insert_default();
            }
            (Some(open), _) if open == letter => quote = None,
            _ => word.get_or_insert_default().push(letter),
        }
    }
    assert!(quote.is_none(), "a quote is left open in: {line}");
    words.extend(word);
    words
}

/// The bytes that `\n`, `\r`, `\t`, `\0`, `\xNN`, and an escaped backslash or quote stand for.
pub fn unescape(text: &str) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (byte, tail) = match rest {
            [] => return bytes,
            [b'\\', b'x', high, low, tail @ ..] => {
                (faster_hex::hex_decode_vec(&[*high, *low]).unwrap()[0], tail)
            }
            [b'\\', b'n', tail @ ..] => (b'\n', tail),
            [b'\\', b'r', tail @ ..] => (b'\r', tail),
            [b'\\', b't', tail @ ..] => (b'\t', tail),
            [b'\\', b'0', tail @ ..] => (0, tail),
            [b'\\', byte @ (b'\\' | b'"' | b'\''), tail @ ..] | [byte, tail @ ..] => (*byte, tail),
        };
        bytes.push(byte);
        rest = tail;
    }
}

/// The text, with `\xNN` for each byte that is not UTF-8.
pub fn decode(bytes: &[u8]) -> String {
    bytes.utf8_chunks().map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}

/// In single quotes, or in double ones if that saves an escape.
pub fn quote(text: &str) -> String {
    let quote = if text.contains('\'') && !text.contains('"') { '"' } else { '\'' };
    let escape = |letter: char| match letter {
        '"' | '\'' if letter != quote => letter.to_string(),
        '\n' | '\r' | '\t' | '\\' | '"' | '\'' => letter.escape_default().to_string(),
        '\u{feff}' => "\\ufeff".to_owned(),
        _ if letter.is_control() => format!("\\x{:02x}", u32::from(letter)),
        _ => letter.to_string(),
    };
    format!("{quote}{}{quote}", text.chars().map(escape).collect::<String>())
}
