//! What the worker threads share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use super::client::Client;
use super::transfer::Interest;
use super::{BlobTier, Settings};
use crate::digest::Digest;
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
