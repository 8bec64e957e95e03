//! The user's netrc file, for registry files and rewritten URLs. Rules read it for themselves.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::Path;

use super::Settings;
use crate::report::Reporter;
use crate::text;

/// Logins by host. The default is under the empty name.
#[derive(Default)]
pub(super) struct Netrc(HashMap<String, Login>);

#[derive(Default)]
pub(super) struct Login {
    pub(super) name: String,
    pub(super) password: String,
}

impl Netrc {
    /// Reads `$NETRC`, or else `~/.netrc`.
    pub(super) fn load(settings: &Settings, reporter: &Reporter) -> Self {
        let named = settings.variable("NETRC").map(|path| settings.workspace.join(path));
        let in_home = || settings.variable("HOME").map(|home| Path::new(home).join(".netrc"));
        match named.or_else(in_home).map(|path| text::read(&path)) {
            Some(Ok(contents)) => return Self::parse(&contents),
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
                reporter.warn(format!("going on without the netrc file: {error}"));
            }
            _ => {}
        }
        Self::default()
    }

    /// Other programs keep their own words in this file, so what is not understood is passed over.
    fn parse(contents: &str) -> Self {
        let mut logins: HashMap<String, Login> = HashMap::new();
        let mut host = None;
        let contents = contents.replace("\r\n", "\n").replace('\r', "\n");
        let mut words = Words(&contents);
        while let Some(word) = words.next() {
            match word.as_str() {
                "machine" | "default" => {
                    host = if word == "default" {
                        Some(String::new())
                    } else {
                        words.next().filter(|host| !host.is_empty())
                    };
                    logins.extend(host.iter().map(|host| (host.to_lowercase(), Login::default())));
                }
                "login" | "password" | "account" => {
                    let value = words.next().unwrap_or_default();
                    match (host.as_ref().and_then(|host| logins.get_mut(&host.to_lowercase())), word.as_str())
                    {
                        (Some(login), "login") => login.name = value,
                        (Some(login), "password") => login.password = value,
                        _ => {}
                    }
                }
                "macdef" => words.skip_past("\n\n"),
                comment if comment.starts_with('#') => words.skip_past("\n"),
                _ => {}
            }
        }
        Self(logins)
    }

    pub(super) fn login(&self, host: &str) -> Option<&Login> {
        self.0.get(host).or_else(|| self.0.get(""))
    }
}

/// What is left of the file.
struct Words<'a>(&'a str);

impl Words<'_> {
    /// A word in double quotes may hold spaces.
    fn next(&mut self) -> Option<String> {
        let text = self.0.trim_ascii_start();
        let quoted = text.strip_prefix('"').and_then(|text| text.split_once('"'));
        let (word, rest) = quoted
            .filter(|(word, rest)| {
                !word.contains('\n') && rest.bytes().next().is_none_or(|b| b.is_ascii_whitespace())
            })
            .unwrap_or_else(|| {
                text.split_at(text.find(|c: char| c.is_ascii_whitespace()).unwrap_or(text.len()))
            });
        self.0 = rest;
        (!text.is_empty()).then(|| word.to_owned())
    }

    fn skip_past(&mut self, end: &str) {
        self.0 = self.0.split_once(end).map_or("", |(_, rest)| rest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn login<'a>(netrc: &'a Netrc, host: &str) -> Option<(&'a str, &'a str)> {
        netrc.login(host).map(|login| (login.name.as_str(), login.password.as_str()))
    }

    #[test]
    fn comments_and_macros_hold_no_logins() {
        let netrc = Netrc::parse(
            "machine a login ann password #1 # password no\r\nmacdef init\r\nmachine b login no\r\n\r\n\
             default login guest",
        );
        assert_eq!(login(&netrc, "a"), Some(("ann", "#1")));
        assert_eq!(login(&netrc, "b"), Some(("guest", "")));
    }

    #[test]
    fn any_layout_gives_the_logins_that_were_written() {
        let gaps = [" ", "\t", "\n", "\r\n", "\r", "\n\n  "];
        let values =
            ["login", "machine", "default", "macdef", "#x", "pä$$", "two words", "a\"b", "\"c", "\\"];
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
            let netrc = Netrc::parse(&contents);
            for (host, name, password) in entries {
                assert_eq!(login(&netrc, host), Some((name, password)), "{contents:?}");
            }
            assert_eq!(login(&netrc, "c"), None);
        }
    }

    #[test]
    fn a_machine_without_a_name_is_not_the_default() {
        assert_eq!(login(&Netrc::parse("machine \"\" login a password b"), "example.com"), None);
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
            let netrc = Netrc::parse(&contents);
            proptest::prop_assert_eq!(login(&netrc, "b"), None);
        }
    }
}
