//! What downloads and remote caches share: connections, TLS, proxies, credentials and retries.
//!
//! It knows no checksum and no cache. No error or event from here holds a secret.

mod connect;
mod helpers;
mod http;
mod java_trust_store;
mod login;
pub(crate) mod netrc;
mod network;
mod pem;
mod progress;
mod proxy;
mod redirect;
mod retry;
mod settings;
mod target;
mod tls;

#[cfg(any(test, fuzzing))]
pub(crate) use self::java_trust_store::fuzz as fuzz_trust_store;
pub(crate) use self::{
    connect::{Connector, Protocol},
    helpers::{Renewal, check_credential_helper},
    http::{HttpClient, RequestBody, Response, USER_AGENT, next_chunk, text_of},
    login::{basic, secret_header, take_login},
    network::Network,
    pem::{Certificates, Identity, IdentityFiles},
    progress::Watchdog,
    redirect::{Downgrade, Redirects},
    retry::{Failure, Retry, backoff, root_cause},
    settings::{Settings, SetupError},
    target::{Target, is_loopback, is_within_domain, parse_host},
    tls::crypto_provider,
};
