//! netrc files: the user's, for registries, mirrors and remote caches, and any that a rule reads.
//!
//! No crate serves here: the parser must match both of Bazel's, and give rules every field, macros included.

use std::io::ErrorKind;
use std::path::Path;

use indexmap::IndexMap;

use super::settings::Settings;
use crate::report::Reporter;
use crate::text;

pub(crate) const KEYWORDS: [&str; 5] = ["machine", "login", "password", "account", "macdef"];

#[derive(Default)]
pub(crate) struct Netrc {
    /// The fields of each host, as Bazel's `parse_netrc` gives them. The default is under the empty name.
    pub(crate) hosts: IndexMap<String, Fields>,
    /// The first line with a word that is not understood. Other programs keep their own words in this file.
    pub(crate) first_odd_line: Option<usize>,
}

/// The keys are `login`, `password`, `account`, and `macdef <name>` for each macro.
type Fields = IndexMap<String, String>;

/// Bazel has two readers of netrc files, which differ.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// Rules use `parse_netrc`, for which only an empty line ends a macro.
    Starlark,
    /// Bazel itself also ends a macro at a line of spaces, and reads nothing after the entry `default`.
    Java,
}

impl Netrc {
    /// Reads `$NETRC`, or else `~/.netrc`. Its words are wide text, so that a password is sent byte for byte.
    pub(super) fn load(settings: &Settings, reporter: &Reporter) -> Self {
        let named = settings.variable("NETRC").map(|path| settings.workspace.join(path));
        let in_home = || settings.variable("HOME").map(|home| Path::new(home).join(".netrc"));
        match named.or_else(in_home).map(|path| text::read_wide(&path)) {
            Some(Ok(contents)) => return Self::parse(&contents, Dialect::Java),
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
                reporter.warn(format!("going on without the netrc file: {error}"));
            }
            _ => {}
        }
        Self::default()
    }

    pub(crate) fn parse(contents: &str, dialect: Dialect) -> Self {
        let mut netrc = Self::default();
        let (mut host, mut keyword, mut open_macro) = (None, None, None);
        for (index, mut line) in contents.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
            // A macro runs to the next empty line.
            if let Some(name) = open_macro.take() {
                let ends_macro = line.is_empty() || dialect == Dialect::Java && line.trim_ascii().is_empty();
                if !ends_macro {
                    if let Some(body) = netrc.fields(host).and_then(|fields| fields.get_mut(&name)) {
                        body.extend([line, "\n"]);
                    }
                    open_macro = Some(name);
                }
                continue;
            }
            if line.starts_with('#') {
                continue;
            }
            while let Some(word) = take_word(&mut line) {
                let starts_an_entry = keyword.is_none() && ["machine", "macdef", "default"].contains(&word);
                if starts_an_entry && dialect == Dialect::Java && netrc.hosts.contains_key("") {
                    return netrc;
                }
                let (name, value) = match keyword.take() {
                    None if KEYWORDS.contains(&word) => {
                        keyword = Some(word);
                        continue;
                    }
                    None if word.starts_with('#') => break,
                    None if word != "default" => {
                        netrc.first_odd_line.get_or_insert(index + 1);
                        continue;
                    }
                    // A machine without a name must not pass for the default.
                    kind @ (None | Some("machine")) => {
                        let name = if kind.is_some() { word } else { "" };
                        host = (!word.is_empty())
                            .then(|| netrc.hosts.insert_full(name.to_owned(), Fields::new()).0);
                        continue;
                    }
                    Some("macdef") => (open_macro.insert(format!("macdef {word}")).clone(), ""),
                    Some(name) => (name.to_owned(), word),
                };
                if let Some(fields) = netrc.fields(host) {
                    fields.insert(name, value.to_owned());
                }
            }
        }
        netrc
    }

    fn fields(&mut self, host: Option<usize>) -> Option<&mut Fields> {
        self.hosts.get_index_mut(host?).map(|(_, fields)| fields)
    }

    /// Returns whether the host has an entry of its own.
    pub(super) fn names(&self, host: &str) -> bool {
        self.hosts.keys().any(|name| name.eq_ignore_ascii_case(host))
    }

    /// Returns the name and the password for a host, or else the default ones. One of the two may be empty.
    pub(super) fn login(&self, host: &str) -> Option<(&str, &str)> {
        let named = self.hosts.iter().rfind(|(name, _)| name.eq_ignore_ascii_case(host));
        let fields = named.map(|(_, fields)| fields).or_else(|| self.hosts.get(""))?;
        let field = |name| fields.get(name).map_or("", String::as_str);
        match (field("login"), field("password")) {
            ("", "") => None,
            login => Some(login),
        }
    }
}

/// Takes the next word off `line`. A word in double quotes may hold spaces.
fn take_word<'a>(line: &mut &'a str) -> Option<&'a str> {
    let text = line.trim_ascii_start();
    let quoted = text.strip_prefix('"').and_then(|text| text.split_once('"'));
    let (word, rest) = quoted
        .filter(|(_, rest)| rest.bytes().next().is_none_or(|byte| byte.is_ascii_whitespace()))
        .unwrap_or_else(|| text.split_at(text.find(|c: char| c.is_ascii_whitespace()).unwrap_or(text.len())));
    *line = rest;
    (!text.is_empty()).then_some(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(contents: &str) -> Netrc {
        Netrc::parse(contents, Dialect::Java)
    }

    #[test]
    fn the_dialects_differ_on_a_line_of_spaces_and_on_what_follows_the_default() {
        let contents = "macdef init\ncd\n  \nmachine a login ann\n\ndefault login guest\nmachine b login bob";
        for (dialect, names) in [(Dialect::Java, ["ann", "guest"]), (Dialect::Starlark, ["guest", "bob"])] {
            let netrc = Netrc::parse(contents, dialect);
            assert_eq!(["a", "b"].map(|host| netrc.login(host).unwrap().0), names);
        }
    }

    #[test]
    fn comments_and_macros_hold_no_logins() {
        let netrc = parse(
            "machine a login ann password #1 # password no\r\nmacdef init\r\nmachine b login no\r\n\r\n\
             default login guest",
        );
        assert_eq!(netrc.login("a"), Some(("ann", "#1")));
        assert_eq!(netrc.login("b"), Some(("guest", "")));
    }

    #[test]
    fn any_layout_gives_the_logins_that_were_written() {
        let gaps = [" ", "\t", "\n", "\r\n", "\r", "\n\n  "];
        let values =
            ["login", "machine", "default", "macdef", "x#", "pä$$", "two words", "a\"b", "\"c", "\\"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut value = || values[random.usize(..values.len())];
            let entries = [("a", value(), value()), ("b", value(), value())];
            let mut contents = String::new();
            for (host, name, password) in entries {
                for word in ["machine", host, "login", name, "account", "x", "password", password] {
                    let quote = if word.contains(' ') { "\"" } else { "" };
                    contents.extend([quote, word, quote, gaps[random.usize(..gaps.len())]]);
                }
                contents.push_str(["", "# machine a password no\n"][random.usize(..2)]);
            }
            let netrc = parse(&contents);
            for (host, name, password) in entries {
                assert_eq!(netrc.login(host), Some((name, password)), "{contents:?}");
            }
            assert_eq!(netrc.login("c"), None);
        }
    }

    #[test]
    fn a_machine_without_a_name_is_not_the_default() {
        assert_eq!(parse("machine \"\" login a password b").login("example.com"), None);
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..Default::default()
        })]

        #[test]
        fn no_text_gives_a_login_for_a_host_that_it_does_not_name(
            contents in r#"(machine|login|password|macdef|account|a|é|"|\\|#| |\n|\r){0,30}"#
        ) {
            let netrc = parse(&contents);
            proptest::prop_assert_eq!(netrc.login("b"), None);
        }
    }
}
