//! Gets files by URL: from the download cache, a distdir, the remote tier or the network.
//!
//! A [`Request`] becomes a plan (`request`, `mirror`, `config`), which worker threads carry out (`job`, `queue`,
//! `sources`, `retry`, `body`, `resume`, `client`). The worker writes each byte once (`spool`), while those who hold
//! the [`Download`] wait for it or read the file as it grows (`transfer`).

mod body;
mod client;
mod config;
mod downloaded;
mod error;
mod job;
mod mirror;
mod queue;
mod registry;
mod request;
mod resume;
mod retry;
mod services;
mod settings;
mod sources;
mod spool;
mod tier;
mod transfer;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use self::client::{Client, RequestKind};
pub(crate) use self::downloaded::{Attempt, Downloaded};
pub(crate) use self::error::Error;
use self::job::Job;
use self::mirror::Router;
use self::queue::{HostQueue, MAX_TRANSFERS};
use self::request::Plan;
pub(crate) use self::request::Request;
use self::services::Services;
pub(crate) use self::settings::Settings;
pub(crate) use self::tier::{BlobName, BlobTier};
pub(crate) use self::transfer::Download;
use self::transfer::{Interest, Transfer};
use crate::best_effort::best_effort;
use crate::interrupt::Interrupt;
use crate::net::Network;
use crate::report::Reporter;
use crate::store::Store;
use crate::tasks::{Background, lock};

const CLEANUP_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct Downloader {
    router: Router,
    services: Arc<Services>,
    /// These threads look in the caches and the distdirs, and so never wait for a slow host.
    lookups: Background,
    transfers: HostQueue,
    /// Why each of these registries could not be reached.
    unreachable_registries: Mutex<HashMap<url::Origin, String>>,
}

impl Downloader {
    /// Reads the downloader config. All else waits for the first download.
    pub(crate) fn new(
        settings: Settings,
        network: Arc<Network>,
        store: Option<Store>,
        tier: Option<Arc<dyn BlobTier>>,
        reporter: Reporter,
        interrupt: Interrupt,
    ) -> Result<Self, Error> {
        Ok(Self {
            router: Router::new(&settings, Arc::clone(&network))?,
            transfers: HostQueue::new(settings.max_parallel),
            services: Arc::new(Services {
                client: Client::new(&settings, network),
                settings,
                store,
                tier,
                reporter,
                interrupt,
                running: Mutex::default(),
            }),
            lookups: Background::new("lookup", MAX_TRANSFERS),
            unreachable_registries: Mutex::default(),
        })
    }

    /// Returns whether `--repository_disable_download` is on.
    pub(crate) fn is_disabled(&self) -> bool {
        self.services.settings.disable_download
    }

    /// Starts a download, or joins one that is under way for an equal request. It does not block.
    pub(crate) fn start(&self, request: Request) -> Result<Download, Error> {
        self.start_with_kind(RequestKind::Download, request)
    }

    /// Starts the download of a registry's file that a rule will ask for later. Returns `None` if the rule would have
    /// to repeat it, because the cache cannot keep the file or the rule has a login to add.
    pub(crate) fn start_early(&self, request: Request) -> Option<Download> {
        let is_kept = self.services.store.as_ref().is_some_and(Store::is_writable);
        let needs_login = request.urls.iter().any(|url| self.router.has_login_for(url));
        if !is_kept || needs_login {
            return None;
        }
        best_effort("start a download early", self.start_with_kind(RequestKind::RegistryFile, request))
    }

    fn start_with_kind(&self, kind: RequestKind, request: Request) -> Result<Download, Error> {
        let plan = Plan::new(request, &self.router, &self.services.settings)?;
        let file_name = plan.file_name();
        let identity = plan.identity(&self.services.settings);
        let mut running = lock(&self.services.running);
        if let Some(interest) = running.get(&identity).and_then(Weak::upgrade) {
            return Ok(Download { interest, file_name });
        }
        let transfer = Arc::new(Transfer::new(self.services.interrupt.clone()));
        let interest = Arc::new(Interest(transfer));
        running.insert(identity, Arc::downgrade(&interest));
        drop(running);

        let job = Job::new(Arc::clone(&self.services), plan, kind, identity, &interest);
        let transfers = self.transfers.clone();
        self.lookups.submit(move || job.run(&transfers));
        Ok(Download { interest, file_name })
    }

    /// Gives cancelled transfers the time to remove their files.
    pub(crate) fn let_transfers_end(&self) {
        let start = Instant::now();
        self.lookups.wait_until_idle(|| start.elapsed() < CLEANUP_TIMEOUT);
        self.transfers.wait_until_idle(|| start.elapsed() < CLEANUP_TIMEOUT);
    }
}
