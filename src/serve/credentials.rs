//! The tokens and the certificates, which are read again when their files change.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::access::Access;
use super::error::StartError;
use super::settings::AccessSettings;
use super::tls;
use crate::report::Reporter;
use crate::tasks::lock;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Credentials {
    settings: AccessSettings,
    current: Mutex<Arc<Loaded>>,
}

pub(super) struct Loaded {
    pub(super) access: Access,
    pub(super) tls: Option<TlsAcceptor>,
    /// What the files looked like just before they were read.
    stamps: Stamps,
}

/// For each file, its inode, size and ctime. A file that is absent has none.
type Stamps = Vec<Option<[i64; 4]>>;

impl Credentials {
    pub(super) fn load(settings: AccessSettings) -> Result<Self, StartError> {
        let loaded = Loaded::read(&settings)?;
        loaded.access.require_tokens(&settings)?;
        Ok(Self { settings, current: Mutex::new(Arc::new(loaded)) })
    }

    pub(super) fn current(&self) -> Arc<Loaded> {
        Arc::clone(&lock(&self.current))
    }

    /// Reads the files again on `hangup`, or after they have changed. A change must first hold still for one poll, so
    /// that no file is read half written.
    pub(super) async fn keep_current(self: Arc<Self>, mut hangup: Signal, reporter: Reporter) {
        let mut read = self.current().stamps.clone();
        let mut seen = read.clone();
        loop {
            let is_asked = timeout(POLL_INTERVAL, hangup.recv()).await.is_ok();
            let earlier = std::mem::replace(&mut seen, stamps(&self.settings));
            if is_asked || seen == earlier && seen != read {
                read = seen.clone();
                self.reload(&reporter);
            }
        }
    }

    fn reload(&self, reporter: &Reporter) {
        let is_pipe = |path: &&PathBuf| path.metadata().is_ok_and(|found| !found.is_file());
        if let Some(path) = self.settings.files().find(is_pipe) {
            return reporter.warn(format_args!(
                "keeping the tokens and certificates, as {} cannot be read twice",
                path.display()
            ));
        }
        match Loaded::read(&self.settings) {
            Ok(loaded) => {
                *lock(&self.current) = Arc::new(loaded);
                reporter.note("read the tokens and certificates again");
            }
            Err(error) => reporter.warn(format_args!("keeping the earlier tokens and certificates: {error}")),
        }
    }
}

impl Loaded {
    fn read(settings: &AccessSettings) -> Result<Self, StartError> {
        let stamps = stamps(settings);
        let tls = settings.tls.as_ref().map(tls::acceptor).transpose()?;
        Ok(Self { access: Access::load(settings)?, tls, stamps })
    }
}

fn stamps(settings: &AccessSettings) -> Stamps {
    let stamp = |path: &Path| {
        let found = path.metadata().ok().filter(|found| found.is_file())?;
        Some([found.ino().cast_signed(), found.size().cast_signed(), found.ctime(), found.ctime_nsec()])
    };
    settings.files().map(|path| stamp(path)).collect()
}
