//! Registry files: small, read into memory, and often absent.

use std::io::{self, Write};

use http::HeaderMap;

use super::body::{Body, Query};
use super::client::RequestKind;
use super::mirror::Mirror;
use super::retry::{AttemptError, Retrier, Stop};
use super::{BlobName, Downloader, Error, Services};
use crate::digest::Digest;
use crate::gate::Subject;
use crate::net::{Downgrade, Failure, Retry};
use crate::tasks::{expect_waiting, lock};

impl Downloader {
    /// Returns the file at `url`, or `None` if it is absent. `--repository_disable_download` does not apply.
    ///
    /// A file whose hash is `pinned` may come from the remote tier. The caller checks what the registry sends.
    pub(crate) fn registry_file(
        &self,
        url: &str,
        pinned: Option<Digest>,
        limit: u64,
    ) -> Result<Option<Vec<u8>>, Error> {
        if let Some(bytes) = pinned.and_then(|digest| self.registry_file_of_tier(digest, limit)) {
            return Ok(Some(bytes));
        }
        let downgrade = Downgrade::for_checksum(pinned);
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
            let result = self.read(mirror, downgrade, limit, &stop);
            unreachable = match &result {
                Err(AttemptError::Mirror(Failure { retry: Retry::Absent, .. })) => return Ok(None),
                Err(AttemptError::Mirror(Failure {
                    retry: Retry::Unreachable | Retry::UnknownHost,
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

    /// Offers the remote tier a registry's file that the lock file pins, and that the cache has.
    pub(crate) fn offer_registry_file(&self, digest: Digest) {
        let checksum = digest.into();
        self.services.offer(Subject::Download { has_checksum: true }, &checksum, "", || {
            self.services.store.as_ref()?.open_download(&checksum, "")
        });
    }

    /// Returns the file with this hash from the remote tier, verified.
    fn registry_file_of_tier(&self, digest: Digest, limit: u64) -> Option<Vec<u8>> {
        let tier = self.services.tier.as_ref()?;
        let name = BlobName::new(&digest.into(), "");
        let mut sink = Bounded { bytes: Vec::new(), limit };
        expect_waiting();
        if !tier.get(&name, &mut sink) {
            return None;
        }
        if Digest::of(&sink.bytes) != digest {
            tier.was_wrong(&name);
            return None;
        }
        Some(sink.bytes)
    }

    fn read(
        &self,
        mirror: &Mirror,
        downgrade: Downgrade,
        limit: u64,
        stop: &Stop,
    ) -> Result<Vec<u8>, AttemptError> {
        let query = Query {
            kind: RequestKind::RegistryFile,
            downgrade,
            headers: &HeaderMap::new(),
            type_hint: "",
            resume: None,
        };
        let mut sink = Bounded { bytes: Vec::new(), limit };
        let mut body = Body::open(&self.services.client, mirror, &query, stop)?;
        body.drain(|piece| sink.write_all(piece).map_err(AttemptError::permanent))?;
        Ok(sink.bytes)
    }
}

/// Collects a file in memory, up to `limit` bytes.
struct Bounded {
    bytes: Vec<u8>,
    limit: u64,
}

impl Write for Bounded {
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        if (self.bytes.len() + piece.len()) as u64 > self.limit {
            let limit = self.limit;
            return Err(io::Error::other(format!(
                "it is longer than the {limit} bytes that a registry file may have"
            )));
        }
        self.bytes.write(piece)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
