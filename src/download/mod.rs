//! Gets files by URL: from the download cache, a distdir, the remote tier or the network.

mod client;
mod error;
mod helpers;
mod redact;
mod settings;
mod tier;

use std::sync::{Mutex, MutexGuard, PoisonError};

#[allow(unused_imports)]
pub(crate) use self::{
    client::HttpClients,
    error::Error,
    helpers::CredentialHelpers,
    redact::redact,
    settings::Settings,
    tier::{BlobName, BlobTier},
};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether `host` is `domain` or lies below it.
fn is_within_domain(host: &str, domain: &str) -> bool {
    host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// A header value that `Debug` does not show. `None` if it holds a line break or the like.
fn secret_header(value: &str) -> Option<http::HeaderValue> {
    let mut value = http::HeaderValue::from_bytes(value.as_bytes()).ok()?;
    value.set_sensitive(true);
    Some(value)
}
