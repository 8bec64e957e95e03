//! Registry files: small, read into memory, and often absent.

use http::HeaderMap;

use super::body::{Body, Query};
use super::client::Load;
use super::mirror::Mirror;
use super::retry::{Fault, Retrier, Stop};
use super::{Downloader, Error, Services};
use crate::net::{Failure, Outlook};
use crate::tasks::{expect_waiting, lock};

impl Downloader {
    /// The file at `url`, or `None` if it is not there. No cache is asked, and downloads need not be on.
    pub(crate) fn registry_file(&self, url: &str, limit: u64) -> Result<Option<Vec<u8>>, Error> {
        let Services { settings, reporter, interrupt, .. } = &*self.services;
        let original = Mirror::parse(url)?;
        let mirror = self.router.route(url, &original)?.into_iter().next();
        let mirror = self.router.with_netrc(mirror.ok_or_else(|| self.router.all_blocked([&original]))?);
        // Offline, each level of the module graph would otherwise sit through the same retries.
        let origin = mirror.url().origin();
        if let Some(reason) = lock(&self.unreachable_registries).get(&origin) {
            return Err(Error::Failed(vec![(mirror.shown(), reason.clone())]));
        }
        if !mirror.is_local() {
            expect_waiting();
        }
        let stop = Stop::new(interrupt.clone());
        let mut unreachable = None;
        let retrier = Retrier { settings, reporter, stop: &stop, job: None };
        let result = retrier.run(&[mirror], |mirror| {
            let result = self.read(mirror, limit, &stop);
            unreachable = match &result {
                Err(Fault::Mirror(Failure { outlook: Outlook::Absent, .. })) => return Ok(None),
                Err(Fault::Mirror(Failure {
                    outlook: Outlook::Unreachable | Outlook::UnknownHost,
                    reason,
                })) => Some(reason.clone()),
                _ => None,
            };
            result.map(Some)
        });
        if let (Err(_), Some(reason)) = (&result, unreachable) {
            lock(&self.unreachable_registries).insert(origin, reason);
        }
        result
    }

    fn read(&self, mirror: &Mirror, limit: u64, stop: &Stop) -> Result<Vec<u8>, Fault> {
        let query =
            Query { load: Load::RegistryFile, headers: &HeaderMap::new(), type_hint: "", resume: None };
        let mut bytes = Vec::new();
        Body::open(&self.services.client, mirror, &query, stop)?.drain(|piece| {
            if (bytes.len() + piece.len()) as u64 > limit {
                return Err(Fault::hopeless(format!(
                    "it is longer than the {limit} bytes that a registry file may have"
                )));
            }
            bytes.extend_from_slice(piece);
            Ok(())
        })?;
        Ok(bytes)
    }
}
