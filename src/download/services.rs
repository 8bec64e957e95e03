//! What the worker threads share.

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Arc, Mutex, Weak};

use super::client::Client;
use super::transfer::Interest;
use super::{BlobName, BlobTier, Settings};
use crate::digest::{Checksum, Digest};
use crate::gate::{MayCache, Subject};
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::store::Store;

pub(super) struct Services {
    pub(super) settings: Settings,
    pub(super) store: Option<Store>,
    pub(super) tier: Option<Arc<dyn BlobTier>>,
    pub(super) client: Client,
    pub(super) reporter: Reporter,
    pub(super) interrupt: Interrupt,
    /// The transfers that a further request can join.
    pub(super) running: Mutex<HashMap<Digest, Weak<Interest>>>,
}

impl Services {
    /// Offers the remote tier the file that `open` gives, if there is a tier and the gate allows the upload.
    pub(super) fn offer(
        &self,
        subject: Subject<'_>,
        checksum: &Checksum,
        canonical_id: &str,
        open: impl FnOnce() -> Option<File>,
    ) {
        if let Some(tier) = &self.tier
            && let Some(permit) = self.settings.gate.judge(subject).ok().and_then(MayCache::upload)
            && let Some(file) = open()
        {
            tier.offer(permit, BlobName::all(checksum, canonical_id), file);
        }
    }
}
