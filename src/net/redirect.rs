//! Follows redirects, for downloads, remote caches and the cache server alike.
//!
//! The caller sends each request, since one blocks and the others do not. This file decides where the next
//! one goes, and which headers go with it.

use http::header::{AUTHORIZATION, IF_RANGE, RANGE, USER_AGENT};
use http::{HeaderMap, HeaderName};
use url::Origin;

use super::http::Response;
use super::retry::Failure;
use super::target::Target;

const MAX_REQUESTS: usize = 40;

/// Whether a redirect may lead from `https` to plain `http`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Downgrade {
    Allowed,
    Refused,
}

impl Downgrade {
    /// Plain `http` is safe only for bytes whose checksum the caller knows.
    pub(crate) fn for_checksum<T>(checksum: Option<T>) -> Self {
        if checksum.is_some() { Self::Allowed } else { Self::Refused }
    }
}

pub(crate) struct Redirects {
    first: Target,
    origin: Origin,
    hop: Target,
    downgrade: Downgrade,
    followed: usize,
}

impl Redirects {
    pub(crate) fn from(first: Target, downgrade: Downgrade) -> Self {
        Self { origin: first.url().origin(), hop: first.clone(), first, downgrade, followed: 0 }
    }

    /// Returns the target of the next request.
    pub(crate) fn hop(&self) -> &Target {
        &self.hop
    }

    pub(crate) fn has_moved(&self) -> bool {
        self.followed > 0
    }

    /// Returns whether the next request goes to the scheme, host and port of the first.
    pub(crate) fn is_at_first_origin(&self) -> bool {
        self.hop.url().origin() == self.origin
    }

    /// Returns those of the first request's headers that the next request may carry.
    ///
    /// Any name may carry a secret, as GitLab's `PRIVATE-TOKEN` does. So another origin gets only the headers
    /// that are known to say which bytes are wanted.
    pub(crate) fn headers_to_forward(&self, headers: &HeaderMap) -> HeaderMap {
        if self.is_at_first_origin() {
            return headers.clone();
        }
        let harmless = headers.iter().filter(|(name, _)| is_harmless(name));
        harmless.map(|(name, value)| (name.clone(), value.clone())).collect()
    }

    /// Returns the login for the next request: that of its own URL, or at the first origin that of the first URL.
    pub(crate) fn login(&self) -> HeaderMap {
        let inherited = if self.is_at_first_origin() { self.first.authorization.as_ref() } else { None };
        let login = self.hop.authorization.as_ref().or(inherited);
        login.map(|value| (AUTHORIZATION, value.clone())).into_iter().collect()
    }

    /// Advances to the new location if `response` is a redirect, and returns whether it was one.
    pub(crate) fn follow(&mut self, response: &Response) -> Result<bool, Failure> {
        let Some(next) = self.hop.redirect(response.status(), response.headers())? else { return Ok(false) };
        let is_downgrade = self.hop.url().scheme() == "https" && next.url().scheme() != "https";
        if is_downgrade && self.downgrade == Downgrade::Refused {
            return Err(Failure::permanent(
                "it redirects from https to plain http, which is not trusted without a checksum",
            ));
        }
        if self.followed + 1 == MAX_REQUESTS {
            return Err(Failure::permanent(format!("gave up after {MAX_REQUESTS} redirects")));
        }
        self.followed += 1;
        self.hop = next;
        Ok(true)
    }
}

fn is_harmless(name: &HeaderName) -> bool {
    ["accept", "accept-charset", "accept-encoding", "accept-language"].contains(&name.as_str())
        || [RANGE, IF_RANGE, USER_AGENT].contains(name)
}
