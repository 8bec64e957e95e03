//! The downloader config, which rewrites URLs and blocks hosts.

use std::sync::OnceLock;

use fancy_regex::{Captures, Regex};
use url::Url;

use super::{Error, Settings};
use crate::net::is_within_domain;
use crate::redact::redact;
use crate::text;

#[derive(Default)]
pub(super) struct Config {
    rewrites: Vec<Rewrite>,
    allowed: Vec<String>,
    blocked: Vec<String>,
    all_blocked_message: Option<String>,
}

struct Rewrite {
    /// This has the form `<file>:<line>`.
    location: String,
    pattern: String,
    replacement: String,
    /// The first download compiles this, since a fetch from the cache needs none.
    regex: OnceLock<Result<Regex, String>>,
}

impl Config {
    pub(super) fn load(settings: &Settings) -> Result<Self, Error> {
        let mut config = Self::default();
        for file in settings.config_files.iter().filter(|file| !file.as_os_str().is_empty()) {
            let contents = text::read(&settings.workspace.join(file))
                .map_err(|error| Error::Settings(format!("cannot read the downloader config: {error}")))?;
            config.add(&file.to_string_lossy(), &contents)?;
        }
        Ok(config)
    }

    fn add(&mut self, file: &str, contents: &str) -> Result<(), Error> {
        for (index, line) in contents.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
            let location = format!("{file}:{}", index + 1);
            let words: Vec<&str> = line.split_whitespace().collect();
            let invalid = |problem: &str| Err(invalid(&location, problem));
            match words[..] {
                [] => {}
                [first, ..] if first.starts_with('#') => {}
                ["allow", host] => self.allowed.push(host.to_lowercase()),
                ["block", host] => self.blocked.push(host.to_lowercase()),
                ["allow" | "block", ..] => return invalid("allow and block take one host name"),
                ["rewrite", pattern, replacement] => self.rewrites.push(Rewrite {
                    location,
                    pattern: pattern.to_owned(),
                    replacement: replacement.to_owned(),
                    regex: OnceLock::new(),
                }),
                ["rewrite", ..] => {
                    return invalid("rewrite takes a pattern and a replacement, without spaces");
                }
                ["all_blocked_message"] => return invalid("all_blocked_message takes a text"),
                ["all_blocked_message", ..] => {
                    if self.all_blocked_message.replace(words[1..].join(" ")).is_some() {
                        return invalid("there may be only one all_blocked_message");
                    }
                }
                [first, ..] => {
                    let known = "allow, block, rewrite or all_blocked_message";
                    return invalid(&format!("a line must start with {known}, not {:?}", redact(first)));
                }
            }
        }
        Ok(())
    }

    /// Returns the URLs that replace an `http` or `https` URL. The list is empty if no rule matches.
    pub(super) fn rewrite(&self, url: &str) -> Result<Vec<(String, Url)>, Error> {
        let mut rewritten: Vec<(String, Url)> = Vec::new();
        let Some((scheme, rest)) = url.split_once("://") else { return Ok(rewritten) };
        for rule in &self.rewrites {
            let Some(text) = rule.apply(rest).map_err(|problem| invalid(&rule.location, &problem))? else {
                continue;
            };
            let has_scheme = ["http://", "https://", "file://"].iter().any(|scheme| text.starts_with(scheme));
            let text = if has_scheme { text } else { format!("{scheme}://{text}") };
            let url = Url::parse(&text)
                .map_err(|error| invalid(&rule.location, &redact(&format!("{text} is no URL: {error}"))))?;
            if rewritten.iter().all(|(_, known)| *known != url) {
                rewritten.push((text, url));
            }
        }
        Ok(rewritten)
    }

    pub(super) fn permits(&self, url: &Url) -> bool {
        let Some(host) = url.host_str() else { return true };
        self.allowed.iter().any(|domain| is_within_domain(host, domain))
            || !self.blocked.iter().any(|domain| domain == "*" || is_within_domain(host, domain))
    }

    pub(super) fn all_blocked_message(&self) -> Option<String> {
        self.all_blocked_message.clone()
    }
}

fn invalid(location: &str, problem: &str) -> Error {
    Error::Settings(format!("downloader config {location}: {problem}"))
}

impl Rewrite {
    fn apply(&self, text: &str) -> Result<Option<String>, String> {
        let regex = self.regex.get_or_init(|| {
            Regex::new(&format!("^(?:{})$", unquote(&self.pattern)))
                .map_err(|error| format!("invalid regular expression: {error}"))
        });
        let captures = regex.as_ref()?.captures(text).map_err(|error| error.to_string())?;
        captures.map(|captures| expand(&self.replacement, &captures)).transpose()
    }
}

/// Replaces Java's `\Q…\E` with escapes, which is all that the regex crate knows.
fn unquote(pattern: &str) -> String {
    let mut parts = pattern.split(r"\Q");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (quoted, rest) = part.split_once(r"\E").unwrap_or((part, ""));
        plain.extend([&*fancy_regex::escape(quoted), rest]);
    }
    plain
}

/// Fills in a replacement by Java's rules: `$1x` is group 1 and an `x`, and a backslash escapes.
fn expand(replacement: &str, captures: &Captures<'_>) -> Result<String, String> {
    let mut expanded = String::new();
    let mut characters = replacement.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\\' => expanded.extend(characters.next()),
            '$' if characters.next_if_eq(&'{').is_some() => {
                let name: String = characters.by_ref().take_while(|character| *character != '}').collect();
                expanded.extend(captures.name(&name).map(|group| group.as_str()));
            }
            '$' => {
                let mut number = None;
                while let Some(digit) = characters.peek().and_then(|character| character.to_digit(10))
                    && let longer = number.unwrap_or(0) * 10 + digit as usize
                    && longer < captures.len()
                {
                    number = Some(longer);
                    characters.next();
                }
                let number = number.ok_or("a $ in the replacement names no group of the pattern")?;
                expanded.extend(captures.get(number).map(|group| group.as_str()));
            }
            _ => expanded.push(character),
        }
    }
    Ok(expanded)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(contents: &str) -> Result<Config, Error> {
        let mut config = Config::default();
        config.add("test.cfg", contents).map(|()| config)
    }

    fn rewritten(contents: &str, url: &str) -> Result<Vec<String>, Error> {
        Ok(parse(contents)?.rewrite(url)?.into_iter().map(|(text, _)| text).collect())
    }

    #[test]
    fn every_matching_rule_gives_a_url() {
        let rules = "rewrite a.test/(.*) m.test/$1\nrewrite a.test/(.*) http://n.test/$1\r\n\
                     rewrite (a).test/f m.test/f\nrewrite a.test never\nrewrite m.test/(.*) chained/$1";
        assert_eq!(rewritten(rules, "https://a.test/f").unwrap(), ["https://m.test/f", "http://n.test/f"]);
        assert!(rewritten(rules, "https://b.test/a.test/f").unwrap().is_empty());
    }

    #[test]
    fn patterns_and_replacements_are_javas() {
        for (rule, expected) in [
            (r"(?!m\.test)(.*) m.test/$1_x", "https://m.test/a.test/f+_x"),
            (r"a.test/(?<name>.*) m.test/${name}$10\$", "https://m.test/f+f+0$"),
            (r"\Qa.test/f+\E(x)? m.test/$1$0", "https://m.test/a.test/f+"),
        ] {
            assert_eq!(rewritten(&format!("rewrite {rule}"), "https://a.test/f+").unwrap(), [expected]);
        }
    }

    #[test]
    fn allow_beats_block() {
        let config = parse("block a.test\nallow ok.a.test").unwrap();
        let permits = |host: &str| config.permits(&format!("https://{host}/f").parse().unwrap());
        assert_eq!(["a.test", "x.a.test", "x.ok.a.test", "aa.test"].map(permits), [false, false, true, true]);
    }

    #[test]
    fn errors_name_the_line() {
        for line in
            ["alow a", "block", "rewrite a", "rewrite ( b", "rewrite (.*) $2", "rewrite .* [", "allow a # b"]
        {
            let error = rewritten(&format!("# fine\n{line}"), "https://a.test").unwrap_err();
            assert!(error.to_string().contains("test.cfg:2"), "{line}: {error}");
        }
    }

    #[test]
    fn any_rule_gives_urls_or_an_error_with_its_place() {
        let pieces =
            ["(", ")", ".*", "$", "1", "{", "}", r"\", r"\Q", r"\E", "é", "?", "!", "a", "/", ":", "|", "@"];
        let mut random = fastrand::Rng::with_seed(1);
        let mut word =
            || (0..random.usize(1..5)).map(|_| pieces[random.usize(..pieces.len())]).collect::<String>();
        for _ in 0..300 {
            match rewritten(&format!("rewrite {}|(.*) {}", word(), word()), "https://a.test/é") {
                Ok(urls) => assert!(urls.iter().all(|url| url.starts_with("https://"))),
                Err(error) => assert!(error.to_string().contains("test.cfg:1")),
            }
        }
    }
}
