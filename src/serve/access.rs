//! Who may read, and who may write.

use std::net::IpAddr;
use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::error::{Failure, StartError};
use super::settings::{AnonymousWrites, Settings};
use crate::digest::Digest;
use crate::text;

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rights {
    None,
    Read,
    Write,
}

/// Tokens are kept and compared as hashes, so the time that a comparison takes tells nothing of them.
pub(super) struct Access {
    readers: Vec<Digest>,
    writers: Vec<Digest>,
    anonymous: Rights,
}

impl Access {
    pub(super) fn load(settings: &Settings) -> Result<Self, StartError> {
        let tokens = |file: &Option<_>| Option::as_deref(file).map_or(Ok(Vec::new()), read_tokens);
        let (readers, writers) = (tokens(&settings.read_token_file)?, tokens(&settings.write_token_file)?);
        Ok(Self::new(readers, writers, settings.listen.ip(), settings.anonymous_writes))
    }

    fn new(readers: Vec<Digest>, writers: Vec<Digest>, address: IpAddr, writes: AnonymousWrites) -> Self {
        let is_trusted = writes == AnonymousWrites::Anywhere || address.to_canonical().is_loopback();
        let anonymous = match (readers.is_empty(), writers.is_empty()) {
            (false, _) => Rights::None,
            (true, true) if is_trusted => Rights::Write,
            (true, _) => Rights::Read,
        };
        Self { readers, writers, anonymous }
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.writers.is_empty() && self.anonymous < Rights::Write
    }

    /// The caller's rights, if they include `needed`.
    pub(super) fn check(&self, headers: &HeaderMap, needed: Rights) -> Result<Rights, Failure> {
        let token = presented_token(headers);
        let has = |tokens: &[Digest]| token.is_some_and(|token| tokens.contains(&token));
        let rights = if has(&self.writers) {
            Rights::Write
        } else if has(&self.readers) {
            Rights::Read
        } else {
            self.anonymous
        };
        if rights >= needed {
            Ok(rights)
        } else if rights == Rights::Read && self.is_read_only() {
            Err(Failure::Forbidden("this cache takes no writes"))
        } else if has(&self.readers) {
            Err(Failure::Forbidden("this token may only read"))
        } else {
            Err(Failure::Unauthenticated)
        }
    }
}

/// One token a line, so that a new one can be added before an old one goes.
fn read_tokens(path: &Path) -> Result<Vec<Digest>, StartError> {
    let text = text::read(path)?;
    let tokens: Vec<_> =
        text.lines().map(str::trim).filter(|line| !line.is_empty()).map(Digest::of).collect();
    if tokens.is_empty() { Err(StartError::NoToken(path.to_owned())) } else { Ok(tokens) }
}

/// A bearer token, or the password of basic authentication, which is what a URL or netrc can give.
fn presented_token(headers: &HeaderMap) -> Option<Digest> {
    let (scheme, value) = str::from_utf8(headers.get(AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(Digest::of(value.trim()));
    }
    let login = BASE64.decode(value.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    login.splitn(2, |&byte| byte == b':').nth(1).map(Digest::of)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn off_loopback_a_write_needs_a_token_or_consent() {
        let may_write = |address: &str, writes| {
            let access = Access::new(Vec::new(), Vec::new(), address.parse().unwrap(), writes);
            assert!(access.check(&HeaderMap::new(), Rights::Read).is_ok());
            access.check(&HeaderMap::new(), Rights::Write).is_ok()
        };
        for address in ["127.0.0.1", "::1", "::ffff:127.0.0.1"] {
            assert!(may_write(address, AnonymousWrites::OnLoopback));
        }
        for address in ["0.0.0.0", "::", "192.0.2.1"] {
            assert!(!may_write(address, AnonymousWrites::OnLoopback));
            assert!(may_write(address, AnonymousWrites::Anywhere));
        }
    }
}
