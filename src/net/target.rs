//! A URL to request, as its author wrote it.

use std::net::IpAddr;

use http::header::LOCATION;
use http::{HeaderMap, HeaderValue, StatusCode, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use url::{Position, Url};

use super::login::take_login;
use super::retry::Failure;
use crate::redact::redact;

/// These characters cannot stand in a request line.
const UNSENDABLE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'\\');

/// Parsing normalises a URL: it escapes `'` in a query, and resolves `..`. A signature covers the URL as it was
/// written, so this keeps that text and sends it.
#[derive(Clone)]
pub(crate) struct Target {
    url: Url,
    path_and_query: String,
    /// The login that was in the URL, or one that was found for it since.
    pub(crate) authorization: Option<HeaderValue>,
}

impl Target {
    /// `url` is what `text` parses to.
    pub(crate) fn new(text: &str, mut url: Url) -> Self {
        let authorization = take_login(&mut url);
        let written = after_authority(text).unwrap_or(&url[Position::BeforePath..Position::AfterQuery]);
        let slash = if written.starts_with('/') { "" } else { "/" };
        let path_and_query = format!("{slash}{}", utf8_percent_encode(written, UNSENDABLE));
        Self { url, path_and_query, authorization }
    }

    /// Returns the parsed URL, without its login.
    pub(crate) fn url(&self) -> &Url {
        &self.url
    }

    /// Returns the URL with its secrets redacted, for a message.
    pub(crate) fn shown(&self) -> String {
        redact(self.url.as_str())
    }

    /// Returns the URL without its query, which after a redirect is often a signature.
    pub(crate) fn without_query(&self) -> &str {
        &self.url[..Position::AfterPath]
    }

    pub(super) fn uri(&self) -> Result<Uri, Failure> {
        let uri = format!("{}{}", &self.url[..Position::BeforePath], self.path_and_query).parse();
        uri.map_err(|error| Failure::permanent(format!("the URL cannot be sent: {error}")))
    }

    /// Returns the new location, if a response to a request for this target is a redirect.
    pub(super) fn redirect(&self, status: StatusCode, headers: &HeaderMap) -> Result<Option<Self>, Failure> {
        if !matches!(status.as_u16(), 301 | 302 | 303 | 307 | 308) {
            return Ok(None);
        }
        let location = headers.get(LOCATION).map(|value| String::from_utf8_lossy(value.as_bytes()));
        let target = location.and_then(|location| self.join(&location));
        target.map(Some).ok_or_else(|| Failure::permanent("a redirect names no http or https URL"))
    }

    fn join(&self, location: &str) -> Option<Self> {
        let url = self.url.join(location).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
        let written = match location.split('#').next()?.split_once('?') {
            _ if Url::parse(location).is_ok() => location.to_owned(),
            Some((_, query)) => format!("{}?{query}", &url[..Position::AfterPath]),
            None => url.to_string(),
        };
        Some(Self::new(&written, url))
    }
}

/// Returns the path and the query in `text`, or `None` if it is so irregular that only the parser can find them.
fn after_authority(text: &str) -> Option<&str> {
    let (scheme, rest) = text.trim_ascii().split('#').next()?.split_once("://")?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    (!scheme.contains(':') && !authority.is_empty() && !authority.contains('\\')).then_some(rest)
}

/// Returns a host name as a parsed URL spells it, or `None` if it is invalid or holds a wildcard.
pub(crate) fn parse_host(text: &str) -> Option<String> {
    if text.contains('*') {
        return None;
    }
    url::Host::parse(text).ok().map(|host| host.to_string())
}

/// Returns whether `host`, as a URL spells it, is this machine.
pub(crate) fn is_loopback(host: &str) -> bool {
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback(),
        Err(_) => is_within_domain(&host.to_ascii_lowercase(), "localhost"),
    }
}

/// Returns whether `host` is `domain` or a subdomain of it.
pub(crate) fn is_within_domain(host: &str, domain: &str) -> bool {
    host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(text: &str) -> Target {
        Target::new(text, text.parse().unwrap())
    }

    #[test]
    fn a_url_changes_only_where_it_could_not_be_sent() {
        for (text, sent) in [
            ("https://ann:pw@a.test/f?id='a'&b=%7e#part", "https://a.test/f?id='a'&b=%7e"),
            ("http://a.test:8/x/../%2e/y//{z}", "http://a.test:8/x/../%2e/y//{z}"),
            ("http://A.test?q", "http://a.test/?q"),
            ("http://a.test/é f", "http://a.test/%C3%A9%20f"),
            ("http:a.test/f?u=x://y/z", "http://a.test/f?u=x://y/z"),
        ] {
            assert_eq!(target(text).uri().unwrap().to_string(), sent);
        }
    }

    #[test]
    fn a_redirect_keeps_its_query_as_written() {
        let from = target("http://a.test/d/f?old");
        for (location, sent) in [
            ("https://b.test/../g?'", "https://b.test/../g?'"),
            ("../g?'#part", "http://a.test/g?'"),
            ("//b.test/g", "http://b.test/g"),
        ] {
            assert_eq!(from.join(location).unwrap().uri().unwrap().to_string(), sent);
        }
        assert!(from.join("file:///etc/passwd").is_none());
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..Default::default()
        })]

        #[test]
        fn a_request_goes_to_the_host_that_was_parsed(text in r#"http:/{0,3}(a|b|@|:|/|\\|\?|#| |\t|é|\.){0,12}"#) {
            if let Ok(url) = text.parse::<Url>() && let Ok(uri) = Target::new(&text, url.clone()).uri() {
                proptest::prop_assert_eq!(uri.host(), url.host_str());
            }
        }
    }
}
