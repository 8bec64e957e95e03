//! Chooses the proxy, if any, for a host. Environment variables win over Java properties, as in Bazel.
//!
//! hyper-util's `Matcher` knows neither those properties nor their patterns.

use std::ffi::OsStr;
use std::fmt;
use std::net::IpAddr;

use http::{HeaderValue, Uri};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use url::Url;

use super::login::basic;
use super::retry::Failure;
use super::settings::Settings;
use super::target::is_within_domain;

const SOCKS_PORT: u16 = 1080;

#[derive(Default)]
pub(super) struct Proxies {
    /// A malformed setting fails only the requests that it would carry.
    for_http: Option<Result<Proxy, Failure>>,
    for_https: Option<Result<Proxy, Failure>>,
    exemptions: Vec<Exemption>,
}

/// A proxy displays without its login.
pub(super) struct Proxy {
    pub(super) kind: ProxyKind,
    /// Its scheme says whether the proxy itself is reached over TLS.
    pub(super) address: Uri,
    pub(super) login: Option<(String, String)>,
    /// The variable or property that names it.
    setting: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProxyKind {
    Http,
    Socks4,
    /// Like `Socks4`, but the proxy looks names up.
    Socks4a,
    Socks5,
}

enum Exemption {
    Domain(String),
    Addresses(IpNet),
    /// A name that may start or end with `*`.
    Pattern(String),
}

impl Proxies {
    pub(super) fn new(settings: &Settings) -> Self {
        let no_proxy = settings.variable("no_proxy").or_else(|| settings.variable("NO_PROXY"));
        let no_proxy = no_proxy.unwrap_or_default().to_string_lossy().to_lowercase();
        let patterns = settings.java_property("http.nonProxyHosts").unwrap_or_default().to_lowercase();
        let by_variable = no_proxy.split([',', ' ']).filter(|word| !word.is_empty()).map(Exemption::parse);
        let by_property =
            patterns.split('|').map(|word| Exemption::Pattern(word.trim_matches([' ', '"']).into()));
        Self {
            for_http: Proxy::for_scheme("http", settings),
            for_https: Proxy::for_scheme("https", settings),
            exemptions: by_variable.chain(by_property).collect(),
        }
    }

    pub(super) fn for_uri(&self, uri: &Uri) -> Result<Option<&Proxy>, Failure> {
        let proxy = if is_secure(uri) { &self.for_https } else { &self.for_http };
        let is_exempt = || self.exemptions.iter().any(|exemption| exemption.covers(bare_host(uri)));
        match proxy {
            Some(proxy) if !is_exempt() => proxy.as_ref().map(Some).map_err(Failure::clone),
            _ => Ok(None),
        }
    }
}

impl Proxy {
    fn for_scheme(scheme: &str, settings: &Settings) -> Option<Result<Self, Failure>> {
        let property = |name: &str| settings.java_property(&format!("{scheme}.{name}"));
        let mut variables =
            [format!("{scheme}_proxy"), format!("{}_PROXY", scheme.to_uppercase())].into_iter();
        let by_variable = variables.find_map(|name| {
            let value = settings.env.get(OsStr::new(&name))?.to_string_lossy().trim().to_owned();
            Some((format!("${name}"), value))
        });
        let by_properties = |prefix: &str, host: &str, port: &str| {
            let port = settings.java_property(port).map(|port| format!(":{port}")).unwrap_or_default();
            Some((format!("-D{host}"), format!("{prefix}{}{port}", settings.java_property(host)?)))
        };
        let (setting, value) = by_variable
            .or_else(|| by_properties("", &format!("{scheme}.proxyHost"), &format!("{scheme}.proxyPort")))
            .or_else(|| by_properties("socks://", "socksProxyHost", "socksProxyPort"))?;
        // An empty variable turns off whatever comes after it.
        if value.is_empty() {
            return None;
        }
        let login = property("proxyUser").zip(property("proxyPassword"));
        let login = login.map(|(name, password)| (name.to_owned(), password.to_owned()));
        // The message leaves the value out, since it may hold a password.
        let form = "[http[s]://|socks[4|5]://][user:password@]host[:port]";
        let malformed = Failure::permanent(format!("{setting} must have the form {form}"));
        let proxy = Self::parse(setting, &value).ok_or(malformed);
        Some(proxy.map(|proxy| Self { login: proxy.login.or(login), ..proxy }))
    }

    fn parse(setting: String, value: &str) -> Option<Self> {
        let url = if value.contains("://") { value.parse() } else { format!("http://{value}").parse() };
        let url: Url = url.ok()?;
        let (kind, scheme) = match url.scheme() {
            scheme @ ("http" | "https") => (ProxyKind::Http, scheme),
            "socks4" => (ProxyKind::Socks4, "http"),
            "socks4a" => (ProxyKind::Socks4a, "http"),
            "socks" | "socks5" | "socks5h" => (ProxyKind::Socks5, "http"),
            _ => return None,
        };
        let port = url.port_or_known_default().unwrap_or(SOCKS_PORT);
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login = (!url.username().is_empty())
            .then(|| (decoded(url.username()), decoded(url.password().unwrap_or_default())));
        let address = format!("{scheme}://{}:{port}", url.host_str()?).parse().ok()?;
        Some(Self { kind, address, login, setting })
    }

    /// Returns the value for the `Proxy-Authorization` header.
    pub(super) fn authorization(&self) -> Option<HeaderValue> {
        self.login.as_ref().and_then(|(name, password)| basic(format!("{name}:{password}")))
    }

    /// Returns whether a request for `uri` is handed to the proxy as plain HTTP, and not sent through a tunnel.
    pub(super) fn forwards(&self, uri: &Uri) -> bool {
        self.kind == ProxyKind::Http && !is_secure(uri)
    }

    /// Returns the failure for a 407. It is never retried, since a repeated wrong password could lock the account.
    pub(super) fn refused_login(&self) -> Failure {
        Failure::permanent(format!("proxy authorization required; check the login for {self}"))
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.address.authority().map_or("", |authority| authority.as_str());
        write!(f, "the proxy {address} from {}", self.setting)
    }
}

impl Exemption {
    fn parse(word: &str) -> Self {
        let address = || word.trim_matches(['[', ']']).parse::<IpAddr>().map(IpNet::from);
        match word.parse().or_else(|_| address()) {
            Ok(addresses) => Self::Addresses(addresses),
            Err(_) if word.contains('*') => Self::Pattern(word.to_owned()),
            Err(_) => Self::Domain(word.trim_start_matches('.').to_owned()),
        }
    }

    fn covers(&self, host: &str) -> bool {
        match self {
            Self::Domain(domain) => is_within_domain(host, domain),
            Self::Addresses(addresses) => host.parse::<IpAddr>().is_ok_and(|host| addresses.contains(&host)),
            Self::Pattern(pattern) => match (pattern.strip_prefix('*'), pattern.strip_suffix('*')) {
                (Some(end), _) => host.ends_with(end),
                (None, Some(start)) => host.starts_with(start),
                (None, None) => host == pattern.trim_matches(['[', ']']),
            },
        }
    }
}

pub(super) fn is_secure(uri: &Uri) -> bool {
    uri.scheme_str() == Some("https")
}

/// Returns the host without the brackets that a URL puts round an IPv6 address.
pub(super) fn bare_host(uri: &Uri) -> &str {
    uri.host().unwrap_or_default().trim_matches(['[', ']'])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word sets a variable, or with `-D` a Java property.
    fn proxy_for(url: &str, words: &str) -> Option<String> {
        let mut settings = Settings::default();
        for (name, value) in words.split(' ').filter_map(|word| word.split_once('=')) {
            match name.strip_prefix("-D") {
                Some(name) => _ = settings.java_properties.insert(name.into(), value.into()),
                None => _ = settings.env.insert(name.into(), value.into()),
            }
        }
        let proxies = Proxies::new(&settings);
        let proxy = proxies.for_uri(&url.parse().unwrap()).unwrap();
        proxy.map(|proxy| format!("{:?} {}", proxy.kind, proxy.address))
    }

    #[test]
    fn the_first_setting_that_is_there_decides() {
        for (words, proxy) in [
            ("https_proxy=a:1 HTTPS_PROXY=b -Dhttps.proxyHost=c", Some("Http http://a:1/")),
            ("HTTPS_PROXY=https://b -Dhttps.proxyHost=c", Some("Http https://b:443/")),
            ("-Dhttps.proxyHost=c -Dhttps.proxyPort=3 -DsocksProxyHost=d", Some("Http http://c:3/")),
            ("-DsocksProxyHost=d", Some("Socks5 http://d:1080/")),
            ("https_proxy=socks4://ann:pw@[::1]:5/", Some("Socks4 http://[::1]:5/")),
            ("https_proxy= HTTPS_PROXY=b -Dhttps.proxyHost=c", None),
            ("http_proxy=a -Dhttp.proxyHost=c", None),
        ] {
            assert_eq!(proxy_for("https://x.test/", words).as_deref(), proxy, "{words}");
        }
    }

    #[test]
    fn an_exempt_host_is_reached_whatever_the_proxy_is() {
        for (host, exemption) in [
            ("a.b.test", "no_proxy=x,b.test"),
            ("b.test", "no_proxy= NO_PROXY=.B.test"),
            ("a.b.test", "no_proxy=*.b.test"),
            ("10.1.2.3", "no_proxy=10.0.0.0/8"),
            ("[::1]", "no_proxy=::1"),
            ("10.1.2.3", "-Dhttp.nonProxyHosts=x|10.*"),
            ("a.b.test", "-Dhttp.nonProxyHosts=*.b.test|x"),
        ] {
            assert_eq!(
                proxy_for(&format!("http://{host}/"), &format!("http_proxy=ftp://p {exemption}")),
                None
            );
            assert!(
                proxy_for("http://ab.test/", &format!("http_proxy=p {exemption}")).is_some(),
                "{exemption}"
            );
        }
    }
}
