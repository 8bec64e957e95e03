//! Keeps the credentials in URLs out of messages and metadata.

use std::borrow::Borrow;
use std::fmt;

use serde::{Deserialize, Serialize};

/// This stands for the directories that [`ShownUrl::abridged`] leaves out.
const ELLIPSIS: &str = "…";

/// A query parameter is a secret if its name ends in one of these.
const SECRET_NAME_ENDINGS: [&str; 9] =
    ["token", "signature", "sig", "credential", "password", "secret", "key", "auth", "jwt"];

/// A query parameter with exactly one of these names is a secret too.
const SECRET_NAMES: [&str; 4] = ["code", "pass", "pwd", "sas"];

/// A URL for people to read. Parts of it may be gone, so it is never requested.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct ShownUrl(String);

impl ShownUrl {
    pub(crate) fn new(url: &str) -> Self {
        Self(redact(url))
    }

    pub(crate) fn is_local(&self) -> bool {
        self.0.starts_with("file:")
    }

    /// Keeps only the host and the file's name, since no search can find every token in a path or a query.
    pub(crate) fn abridged(&self) -> Self {
        let place = self.0.split(['?', '#']).next().unwrap_or_default();
        let (scheme, rest) = place.split_once("://").unwrap_or(("", place));
        let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
        let name = path.rsplit('/').next().unwrap_or_default().split(';').next().unwrap_or_default();
        // What does not have the usual form may be a secret as a whole.
        if scheme.is_empty() || !scheme.bytes().all(|byte| byte.is_ascii_alphabetic()) {
            return Self(ELLIPSIS.to_owned());
        }
        if self.0 == format!("{scheme}://{host}/{name}") {
            return self.clone();
        }
        Self(format!("{scheme}://{host}/{ELLIPSIS}/{name}"))
    }
}

impl fmt::Display for ShownUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// This lets a list of them be joined.
impl Borrow<str> for ShownUrl {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// Returns whether neither [`redact`] nor [`ShownUrl::abridged`] has left a mark in `text`.
pub(crate) fn is_whole(text: &str) -> bool {
    !text.contains("***") && !text.contains(ELLIPSIS)
}

/// Returns `text` without the logins of the URLs in it, and with `***` for secrets in their queries.
pub(crate) fn redact(text: &str) -> String {
    let mut clean = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(start) = rest.find("://") {
        let (before, after) = rest.split_at(start + "://".len());
        clean.push_str(before);
        let end = after.find(|c: char| c.is_whitespace() || c == '"').unwrap_or(after.len());
        let (url, beyond) = after.split_at(end);
        push_url(&mut clean, url);
        rest = beyond;
    }
    clean + rest
}

/// Appends `url`, redacted. It starts after the scheme, and may hold further URLs in its path or its query.
fn push_url(clean: &mut String, url: &str) {
    let without_logins = url.split("://").map(without_login).collect::<Vec<_>>().join("://");
    let Some((path, query)) = without_logins.split_once('?') else {
        return clean.push_str(&without_logins);
    };
    clean.push_str(path);
    for (index, parameter) in query.split('&').enumerate() {
        clean.push(if index == 0 { '?' } else { '&' });
        match parameter.split_once('=') {
            Some((name, _)) if is_secret(name) => clean.extend([name, "=***"]),
            _ => clean.push_str(parameter),
        }
    }
}

fn without_login(url: &str) -> &str {
    let authority = url.split(['/', '?', '#']).next().unwrap_or(url);
    // In `ann:pass/word@host` the slash should have been escaped, but `pass` is no port.
    let cuts_a_password = !authority.contains(['@', '['])
        && authority.split_once(':').is_some_and(|(_, port)| !port.bytes().all(|byte| byte.is_ascii_digit()));
    let at = if cuts_a_password { url.find('@') } else { authority.rfind('@') };
    at.map_or(url, |at| &url[at + 1..])
}

fn is_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    SECRET_NAME_ENDINGS.iter().any(|ending| name.ends_with(ending)) || SECRET_NAMES.contains(&&*name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removes_logins_and_signatures() {
        for (text, clean) in [
            ("https://ann:pw@host/a http://tok@host:80/b", "https://host/a http://host:80/b"),
            ("at \"https://ann:p@ss@host\": no", "at \"https://host\": no"),
            ("https://ann:p/w@host/a", "https://host/a"),
            ("https://proxy/https://ann:pw@host/a", "https://proxy/https://host/a"),
            ("https://host/a?ref=v1&X-Amz-Signature=abc", "https://host/a?ref=v1&X-Amz-Signature=***"),
        ] {
            assert_eq!(redact(text), clean);
        }
    }

    #[test]
    fn an_abridged_url_has_only_the_host_and_the_name_of_the_file() {
        for (url, abridged) in [
            ("https://ann:hush@host:8/hush/f.zip?a=hush#hush", "https://host:8/…/f.zip"),
            ("https://host/f.zip", "https://host/f.zip"),
            ("https://host/f.zip;id=hush", "https://host/…/f.zip"),
            ("https://host?hush/hush", "https://host/…/"),
            ("https://proxy/https://host/hush/f", "https://proxy/…/f"),
            ("file:///home/hush/f", "file:///…/f"),
            ("http:host/hush/x://hush/f", "…"),
        ] {
            let once = ShownUrl::new(url).abridged();
            assert_eq!(once.to_string(), abridged);
            assert_eq!(once.abridged(), once);
        }
    }

    #[test]
    fn leaves_the_rest() {
        for text in
            ["ann@example.com", "https://host:8080/@scope/pkg@1.tgz?format=tar", "file:///é/a@b", "://"]
        {
            assert_eq!(redact(text), text);
        }
    }
}
