//! Who may read, and who may write.

use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use http::header::{AUTHORIZATION, FORWARDED, HOST};
use http::uri::Authority;
use http::{HeaderMap, Uri};

use super::error::{Failure, StartError};
use super::settings::{AccessSettings, Rights};
use crate::digest::Digest;
use crate::net::{is_loopback, text_of};
use crate::text;

/// Tokens are kept and compared as hashes, so the time that a comparison takes tells nothing of them.
pub(super) struct Access {
    readers: Vec<Digest>,
    writers: Vec<Digest>,
    /// What anyone may do without a token.
    anonymous: Rights,
    /// What a program on this machine may do without a token.
    local: Rights,
}

impl Access {
    /// Reads the token files. The flags alone decide what needs no token, so an emptied token file opens nothing.
    pub(super) fn load(settings: &AccessSettings) -> Result<Self, StartError> {
        let AccessSettings { read_token_file, write_token_file, is_on_loopback, tls, .. } = settings;
        let max_without_token = match (read_token_file, write_token_file) {
            (Some(_), _) => Rights::None,
            (None, Some(_)) => Rights::Read,
            (None, None) => Rights::Write,
        };
        let checks_clients = tls.as_ref().is_some_and(|tls| tls.client_roots.is_some());
        let anonymous = settings
            .anonymous
            .max(if checks_clients { Rights::Read } else { Rights::None })
            .min(max_without_token);
        if !is_on_loopback {
            if read_token_file.is_none() && anonymous == Rights::None {
                return Err(StartError::OpenToAll);
            }
            if max_without_token != Rights::Write && tls.is_none() && !settings.allows_plaintext_tokens {
                return Err(StartError::PlaintextTokens);
            }
        }
        let tokens = |file: &Option<_>| Option::as_deref(file).map_or(Ok(Vec::new()), read_tokens);
        let local = if *is_on_loopback { max_without_token } else { anonymous };
        Ok(Self { readers: tokens(read_token_file)?, writers: tokens(write_token_file)?, anonymous, local })
    }

    /// Fails if a token file holds no token. That is a mistake at the start; later it revokes the last token.
    pub(super) fn require_tokens(&self, settings: &AccessSettings) -> Result<(), StartError> {
        for (file, tokens) in
            [(&settings.read_token_file, &self.readers), (&settings.write_token_file, &self.writers)]
        {
            if let (Some(file), []) = (file, &tokens[..]) {
                return Err(StartError::NoToken(file.clone()));
            }
        }
        Ok(())
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.writers.is_empty() && self.local < Rights::Write
    }

    /// Returns the caller's rights, or fails if they do not include `needed`.
    pub(super) fn check(&self, uri: &Uri, headers: &HeaderMap, needed: Rights) -> Result<Rights, Failure> {
        let token = presented_token(headers);
        let has = |tokens: &[Digest]| token.is_some_and(|token| tokens.contains(&token));
        let rights = if has(&self.writers) {
            Rights::Write
        } else if has(&self.readers) {
            Rights::Read
        } else if self.local == self.anonymous || is_from_outside(uri, headers) {
            self.anonymous
        } else {
            self.local
        };
        if rights >= needed {
            Ok(rights)
        } else if self.local >= needed && self.writers.is_empty() {
            Err(Failure::Forbidden(
                "the request has come through a proxy or under a foreign host name; \
                 the server needs token files, or --allow_anonymous_reads or --allow_anonymous_writes",
            ))
        } else if rights == Rights::Read && self.is_read_only() {
            Err(Failure::Forbidden("this cache takes no writes"))
        } else if has(&self.readers) {
            Err(Failure::Forbidden("this token may only read"))
        } else {
            Err(Failure::Unauthenticated)
        }
    }
}

/// Returns whether a request to a loopback port shows that it began elsewhere: at the client of a proxy, or in a web
/// page whose domain was pointed at this machine. Nobody outside can own a name without a dot.
fn is_from_outside(uri: &Uri, headers: &HeaderMap) -> bool {
    let authority = uri.authority().cloned().or_else(|| text_of(headers, HOST).parse::<Authority>().ok());
    let is_foreign = |host: &str| host.contains(['.', ':']) && !is_loopback(host);
    authority.is_some_and(|authority| is_foreign(authority.host()))
        || [FORWARDED.as_str(), "x-forwarded-for", "x-real-ip"].iter().any(|name| headers.contains_key(*name))
}

/// A file has one token a line, so that a new one can be added before an old one goes. A word that starts with `#`
/// begins a comment.
fn read_tokens(path: &Path) -> Result<Vec<Digest>, StartError> {
    let mut tokens = Vec::new();
    for (index, line) in text::read(path)?.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
        let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
        let Some(token) = words.next() else { continue };
        // Tokens that differ only in invalid bytes would be taken for one another.
        if token.contains(char::REPLACEMENT_CHARACTER) {
            return Err(StartError::TokenEncoding { file: path.to_owned(), line: index + 1 });
        }
        tokens.extend([Digest::of(token)]);
        if words.next().is_some() {
            return Err(StartError::SpaceInToken { file: path.to_owned(), line: index + 1 });
        }
    }
    Ok(tokens)
}

/// Returns the hash of the bearer token, or of the password of basic authentication, which a URL or netrc can give.
fn presented_token(headers: &HeaderMap) -> Option<Digest> {
    let (scheme, value) = str::from_utf8(headers.get(AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(Digest::of(value.trim()));
    }
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    let login = BASE64.decode(value.trim()).ok()?;
    login.splitn(2, |&byte| byte == b':').nth(1).map(Digest::of)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn anonymous_rights(settings: &AccessSettings) -> Result<Rights, StartError> {
        let access = Access::load(settings)?;
        Ok(access.check(&Uri::default(), &HeaderMap::new(), Rights::None).unwrap())
    }

    #[test]
    fn off_loopback_nothing_is_open_without_consent() {
        let on_loopback = AccessSettings { is_on_loopback: true, ..Default::default() };
        assert_eq!(anonymous_rights(&on_loopback).unwrap(), Rights::Write);
        assert!(matches!(anonymous_rights(&AccessSettings::default()), Err(StartError::OpenToAll)));
        for anonymous in [Rights::Read, Rights::Write] {
            assert_eq!(
                anonymous_rights(&AccessSettings { anonymous, ..Default::default() }).unwrap(),
                anonymous
            );
        }
    }

    #[test]
    fn off_loopback_tokens_need_tls_or_consent() {
        let mut settings = AccessSettings { read_token_file: Some("/dev/null".into()), ..Default::default() };
        assert!(matches!(anonymous_rights(&settings), Err(StartError::PlaintextTokens)));
        settings.allows_plaintext_tokens = true;
        assert_eq!(anonymous_rights(&settings).unwrap(), Rights::None);
    }
}
