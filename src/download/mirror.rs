//! Turns the URLs that a rule names into the mirrors to request, each with its credentials.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::HeaderValue;
use url::Url;

use super::config::Config;
use super::{Error, Settings};
use crate::byte_text::narrow;
use crate::net::{Network, Target, basic, secret_header};
use crate::redact::redact;

/// One URL from which a file may be downloaded.
#[derive(Clone)]
pub(super) struct Mirror {
    /// Its login also goes to redirects that stay within its origin.
    pub(super) target: Target,
    /// The last part of the path, as it was written.
    pub(super) base_name: String,
}

impl Mirror {
    pub(super) fn parse(text: &str) -> Result<Self, Error> {
        let invalid = |reason: &str| Error::Usage(redact(&format!("invalid URL {text:?}: {reason}")));
        let url = Url::parse(text).map_err(|error| invalid(&error.to_string()))?;
        if !matches!(url.scheme(), "http" | "https" | "file") {
            return Err(invalid("the protocol must be http, https or file"));
        }
        Ok(Self::new(text, url))
    }

    fn new(text: &str, url: Url) -> Self {
        let path = if url.path() == "/" { "" } else { text.split(['?', '#']).next().unwrap_or_default() };
        let base_name = path.trim_end_matches('/').rsplit('/').next().unwrap_or_default().to_owned();
        Self { target: Target::new(text, url), base_name }
    }

    pub(super) fn url(&self) -> &Url {
        self.target.url()
    }

    pub(super) fn is_local(&self) -> bool {
        self.url().scheme() == "file"
    }

    /// Returns the URL with its secrets redacted, for a message.
    pub(super) fn shown(&self) -> String {
        self.target.shown()
    }
}

/// Returns the `Authorization` header for an entry of a rule's `auth`, whose values are wide text. An entry of an
/// unknown type gives none.
pub(super) fn authorization(
    url: &str,
    entry: &BTreeMap<String, String>,
) -> Result<Option<HeaderValue>, Error> {
    let invalid = |problem: &str| Error::Usage(format!("the auth entry for {} {problem}", redact(url)));
    let field = |name: &str| entry.get(name).ok_or_else(|| invalid(&format!("has no {name}")));
    match entry.get("type").map(String::as_str) {
        Some("basic") => Ok(basic(narrow(&format!("{}:{}", field("login")?, field("password")?)))),
        Some("pattern") => {
            let mut value = field("pattern")?.clone();
            for name in ["login", "password"] {
                let placeholder = format!("<{name}>");
                if field("pattern")?.contains(&placeholder) {
                    value = value.replace(&placeholder, field(name)?);
                }
            }
            secret_header(narrow(&value))
                .map(Some)
                .ok_or_else(|| invalid("holds a line break or control character"))
        }
        _ => Ok(None),
    }
}

/// Applies the downloader config, and the netrc file to what it rewrites.
pub(super) struct Router {
    config: Config,
    network: Arc<Network>,
}

impl Router {
    pub(super) fn new(settings: &Settings, network: Arc<Network>) -> Result<Self, Error> {
        Ok(Self { config: Config::load(settings)?, network })
    }

    /// Returns the mirrors for `original`, which was written as `text`. Blocked hosts are left out.
    pub(super) fn route(&self, text: &str, original: &Mirror) -> Result<Vec<Mirror>, Error> {
        if original.is_local() {
            return Ok(vec![original.clone()]);
        }
        let rewritten = self.config.rewrite(text)?.into_iter();
        let mut mirrors: Vec<_> =
            rewritten.map(|(text, url)| self.with_netrc(Mirror::new(&text, url))).collect();
        if mirrors.is_empty() {
            mirrors.push(original.clone());
        }
        mirrors.retain(|mirror| self.config.permits(mirror.url()));
        Ok(mirrors)
    }

    /// Gives a mirror that has no credentials those of the netrc file.
    pub(super) fn with_netrc(&self, mut mirror: Mirror) -> Mirror {
        if mirror.target.authorization.is_none() {
            mirror.target.authorization = self.network.netrc_login(mirror.url());
        }
        mirror
    }

    pub(super) fn has_login_for(&self, url: &str) -> bool {
        url.parse().is_ok_and(|url| self.network.netrc_login(&url).is_some())
    }

    pub(super) fn all_blocked<'a>(&self, originals: impl IntoIterator<Item = &'a Mirror>) -> Error {
        let urls = originals.into_iter().map(Mirror::shown).collect();
        Error::Blocked { urls, advice: self.config.all_blocked_message() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_moves_from_the_url_to_the_header() {
        let mirror = Mirror::parse("https://ann:p%77@a.test/d/a%20b.zip?x=/y").unwrap();
        assert_eq!(mirror.url().as_str(), "https://a.test/d/a%20b.zip?x=/y");
        assert_eq!(mirror.target.authorization.unwrap(), "Basic YW5uOnB3");
        assert_eq!(mirror.base_name, "a%20b.zip");
        assert_eq!(Mirror::parse("https://ann:pw@a.test").unwrap().base_name, "");
    }
}
