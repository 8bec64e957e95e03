//! The words of an rc file, as Bazel splits them.

/// This comment ends each line that `repofetch bazelrc` prints. We skip those lines, since their overrides would keep
/// us from fetching the repositories again.
pub(crate) const GENERATED: &str = "# by repofetch bazelrc";

/// A line that has words, with the lines that continue it.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Line {
    pub(super) number: usize,
    pub(super) words: Vec<String>,
}

pub(super) fn lines(text: &str) -> Vec<Line> {
    let mut lines = Vec::new();
    let mut physical = text.lines().zip(1..);
    while let Some((first, number)) = physical.next() {
        let mut joined = String::new();
        let mut part = first;
        while let Some(start) = part.strip_suffix('\\') {
            joined.push_str(start);
            part = physical.next().map_or("", |(next, _)| next);
        }
        joined.push_str(part);
        let words = words(joined.trim_ascii());
        if !words.is_empty() && !joined.trim_ascii_end().ends_with(GENERATED) {
            lines.push(Line { number, words });
        }
    }
    lines
}

/// Splits a line into words. Unlike in a shell, a backslash also escapes inside single quotes, and `#` starts a comment
/// within a word.
fn words(line: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut word = String::new();
    let mut quote = None;
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match (character, quote) {
            ('\\', _) => word.extend(characters.next()),
            (_, Some(open)) if character == open => quote = None,
            (_, Some(_)) => word.push(character),
            ('\'' | '"', None) => quote = Some(character),
            ('#', None) => break,
            _ if character.is_ascii_whitespace() => words.push(std::mem::take(&mut word)),
            _ => word.push(character),
        }
    }
    words.push(word);
    words.retain(|word| !word.is_empty());
    words
}

/// Quotes a word so that Bazel reads it back as it is. Returns `None` for a word with a line break, which no rc file
/// can hold.
pub(crate) fn quote(word: &[u8]) -> Option<Vec<u8>> {
    if word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_=+~/.,:@".contains(byte)) {
        return Some(word.to_vec());
    }
    let mut quoted = vec![b'"'];
    for &byte in word {
        match byte {
            b'\n' => return None,
            b'"' | b'\\' => quoted.extend([b'\\', byte]),
            _ => quoted.push(byte),
        }
    }
    quoted.push(b'"');
    Some(quoted)
}

/// Checks that each word of the text reads back the same after it is quoted.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(text: &str) {
    for word in lines(text).into_iter().flat_map(|line| line.words) {
        let quoted = String::from_utf8(quote(word.as_bytes()).unwrap()).unwrap();
        assert_eq!(lines(&quoted), [Line { number: 1, words: vec![word] }]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn splits_as_bazel_does() {
        assert_eq!(words(r#"a  "b c"d 'e\'f' g\ h "" i#j k"#), ["a", "b cd", "e'f", "g h", "i"]);
        assert_eq!(words(r##""#" \# 'open to the end"##), ["#", "#", "open to the end"]);
    }

    #[test]
    fn a_continued_line_has_the_number_of_its_start() {
        let found = lines("# a comment \\\ngoes on\r\nbuild --a \\\r\n  --b\\\nc\n\ntest\\");
        let expected = [(3, vec!["build", "--a", "--bc"]), (7, vec!["test"])]
            .map(|(number, words)| Line { number, words: words.into_iter().map(String::from).collect() });
        assert_eq!(found, expected);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(9),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn quoted_words_come_back(
            file in prop::collection::vec(prop::collection::vec("[a-c \t\r'\"\\\\#=é%-]{1,8}", 1..5), 0..5),
            line_end in "(| # note)\r?\n",
        ) {
            let quoted = |word: &String| String::from_utf8(quote(word.as_bytes()).unwrap()).unwrap();
            let line = |words: &Vec<String>| words.iter().map(quoted).collect::<Vec<_>>().join(" ") + &line_end;
            let text: String = file.iter().map(line).collect();
            prop_assert_eq!(lines(&text).into_iter().map(|line| line.words).collect::<Vec<_>>(), file);
        }

        #[test]
        fn any_text_gives_words_that_survive_quoting(text in "[ab \t\r\n'\"\\\\#\0é]{0,60}") {
            for word in lines(&text).into_iter().flat_map(|line| line.words) {
                let quoted = String::from_utf8(quote(word.as_bytes()).unwrap()).unwrap();
                prop_assert_eq!(words(&quoted), [word]);
            }
        }
    }
}
