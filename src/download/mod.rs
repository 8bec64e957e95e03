//! Gets files by URL: from the download cache, a distdir, the remote tier or the network.
//!
//! A [`Request`] becomes a plan (`request`, `mirror`, `config`), which a worker thread carries out
//! (`sources`, `retry`, `body`, `network`). The worker writes each byte once (`spool`), while those who hold
//! the [`Download`] wait for it or read along (`transfer`).

mod body;
mod client;
mod config;
mod downloaded;
mod error;
mod helpers;
mod mirror;
mod netrc;
mod network;
mod redact;
mod registry;
mod request;
mod retry;
mod settings;
mod sources;
mod spool;
mod tier;
mod transfer;
mod workers;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

pub(crate) use self::client::{HttpClients, crypto_provider};
pub(crate) use self::downloaded::Downloaded;
pub(crate) use self::error::Error;
pub(crate) use self::helpers::CredentialHelpers;
use self::mirror::Router;
use self::network::Network;
pub(crate) use self::redact::redact;
use self::request::Plan;
pub(crate) use self::request::Request;
pub(crate) use self::settings::Settings;
use self::sources::Sources;
pub(crate) use self::tier::{BlobName, BlobTier};
pub(crate) use self::transfer::{Attempt, Download};
use self::transfer::{Interest, Transfer};
use self::workers::Workers;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::store::Store;

pub(crate) struct Downloader {
    router: Router,
    services: Arc<Services>,
    workers: Workers,
    /// Why each of these registries could not be reached.
    unreachable_registries: Mutex<HashMap<url::Origin, String>>,
}

/// What the worker threads share.
struct Services {
    settings: Settings,
    store: Option<Store>,
    tier: Option<Arc<dyn BlobTier>>,
    network: Network,
    reporter: Reporter,
    interrupt: Interrupt,
    /// The transfers that a further request can join.
    running: Mutex<HashMap<Digest, Weak<Interest>>>,
}

impl Downloader {
    /// Reads the downloader config. All else waits for the first download.
    pub(crate) fn new(
        settings: Settings,
        store: Option<Store>,
        tier: Option<Arc<dyn BlobTier>>,
        reporter: Reporter,
        interrupt: Interrupt,
    ) -> Result<Self, Error> {
        let helpers = CredentialHelpers::new(&settings, reporter.clone(), interrupt.clone())?;
        let network = Network::new(&settings, helpers);
        Ok(Self {
            router: Router::new(&settings, reporter.clone())?,
            services: Arc::new(Services {
                settings,
                store,
                tier,
                network,
                reporter,
                interrupt,
                running: Mutex::default(),
            }),
            workers: Workers::default(),
            unreachable_registries: Mutex::default(),
        })
    }

    /// Whether `--repository_disable_download` is on.
    pub(crate) fn is_disabled(&self) -> bool {
        self.services.settings.disable_download
    }

    /// Starts a download, or joins one that is under way for an equal request. It does not block.
    pub(crate) fn start(&self, request: Request) -> Result<Download, Error> {
        let plan = Plan::new(request, &self.router)?;
        let file_name = plan.file_name();
        let identity = plan.identity(&self.services.settings);
        let mut running = lock(&self.services.running);
        if let Some(interest) = running.get(&identity).and_then(Weak::upgrade) {
            return Ok(Download { interest, file_name });
        }
        let transfer = Arc::new(Transfer::new(self.services.interrupt.clone()));
        let interest = Arc::new(Interest(Arc::clone(&transfer)));
        let entry = Arc::downgrade(&interest);
        running.insert(identity, entry.clone());
        drop(running);

        let services = Arc::clone(&self.services);
        let submitted = self.workers.submit(move || {
            let outcome = Sources { services: &services, plan: &plan, transfer: &transfer }.obtain();
            // If this one was abandoned, another may have taken its place.
            lock(&services.running).retain(|_, other| !other.ptr_eq(&entry));
            transfer.finish(outcome);
        });
        if let Err(error) = submitted {
            interest.0.finish(Err(Error::NoThread(error.to_string())));
        }
        Ok(Download { interest, file_name })
    }
}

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
