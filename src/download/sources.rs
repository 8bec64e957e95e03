//! Asks each source for a download in turn: the cache, the distdirs, the remote tier, the mirrors.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::body::{Body, Query};
use super::client::RequestKind;
use super::mirror::Mirror;
use super::request::Plan;
use super::resume::FileVersion;
use super::retry::{AttemptError, Retrier};
use super::spool::{Spool, Spooled};
use super::transfer::Transfer;
use super::{Attempt, BlobName, Downloaded, Error, Services};
use crate::best_effort::best_effort;
use crate::digest::Checksum;
use crate::gate::Subject;
use crate::inputs::DownloadRecord;
use crate::net::{Downgrade, Failure, Retry};
use crate::redact::redact;
use crate::report::Event;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Sources<'a> {
    pub(super) services: &'a Services,
    pub(super) plan: &'a Plan,
    pub(super) kind: RequestKind,
    pub(super) transfer: &'a Transfer,
}

/// The start of a file from a broken transfer, which the same mirror may resume.
struct Partial<'a> {
    url: url::Url,
    spool: Spool<'a>,
    version: FileVersion,
}

impl<'a> Sources<'a> {
    /// Asks the cache, the distdirs and the remote tier.
    pub(super) fn look_up(&self) -> Result<Option<Downloaded>, Error> {
        self.transfer.stop.check()?;
        let Some(checksum) = &self.plan.request.checksum else { return Ok(None) };
        let local = match self.ask_cache(checksum) {
            Some(downloaded) => Some(downloaded),
            None => self.ask_distdirs()?,
        };
        let Some(downloaded) = local else { return self.ask_tier(checksum) };
        self.offer(&downloaded);
        Ok(Some(downloaded))
    }

    /// Asks the mirrors, unless another download has brought the file while this one waited for its turn.
    pub(super) fn download(&self) -> Result<Downloaded, Error> {
        let downloaded =
            match self.plan.request.checksum.as_ref().and_then(|checksum| self.ask_cache(checksum)) {
                Some(downloaded) => downloaded,
                None => self.ask_mirrors()?,
            };
        self.offer(&downloaded);
        Ok(downloaded)
    }

    fn ask_cache(&self, checksum: &Checksum) -> Option<Downloaded> {
        let file = self.services.store.as_ref()?.open_download(checksum, &self.plan.request.canonical_id)?;
        let size = file.metadata().ok()?.len();
        Some(self.downloaded(Arc::new(file), checksum.clone(), size, None))
    }

    fn ask_distdirs(&self) -> Result<Option<Downloaded>, Error> {
        let settings = &self.services.settings;
        // As in Bazel, blocking every URL blocks the distdirs too.
        if self.plan.mirrors.is_err() {
            return Ok(None);
        }
        for directory in &settings.distdirs {
            for name in self.plan.distdir_names() {
                let path = settings.workspace.join(directory).join(name);
                let copied = Body::of_file(&path).and_then(|mut body| {
                    let mut spool = self.new_spool()?;
                    self.copy_body(&mut body, &mut spool, &path.to_string_lossy())?;
                    self.verify(spool)
                });
                match copied {
                    Ok(downloaded) => return Ok(Some(downloaded)),
                    Err(AttemptError::Fatal(error)) => return Err(error),
                    Err(AttemptError::Mirror(Failure { retry: Retry::Absent, .. })) => {}
                    Err(_) => {
                        best_effort(format_args!("use {}", path.display()), copied);
                        self.transfer.fail_attempt();
                    }
                }
            }
        }
        Ok(None)
    }

    fn ask_tier(&self, checksum: &Checksum) -> Result<Option<Downloaded>, Error> {
        let Some(tier) = &self.services.tier else { return Ok(None) };
        let name = BlobName::new(checksum, &self.plan.request.canonical_id);
        let mut spool = self.new_spool()?;
        if tier.get(&name, &mut spool) {
            match self.verify(spool) {
                Ok(downloaded) => return Ok(Some(downloaded)),
                Err(_) => tier.was_wrong(&name),
            }
        }
        self.transfer.fail_attempt();
        Ok(None)
    }

    fn offer(&self, downloaded: &Downloaded) {
        let subject = Subject::Download { has_checksum: self.plan.request.checksum.is_some() };
        self.services.offer(subject, downloaded.checksum(), &self.plan.request.canonical_id, || {
            best_effort("open a download to upload it", downloaded.open())
        });
    }

    fn ask_mirrors(&self) -> Result<Downloaded, Error> {
        let Services { settings, reporter, .. } = self.services;
        let stop = &self.transfer.stop;
        stop.check()?;
        let mirrors = self.plan.mirrors.as_ref().map_err(Error::clone)?;
        if settings.disable_download
            && let Some(first) = mirrors.first()
        {
            return Err(Error::Disabled { url: first.shown() });
        }
        let mut partial = None;
        let mut furthest = 0;
        Retrier { settings, reporter, stop, job: Some(&self.plan.request.job) }.run(mirrors, |mirror| {
            let result = self.ask_mirror(mirror, &mut partial);
            match (result, &partial) {
                (Err(AttemptError::Mirror(failure)), Some(partial)) if partial.spool.size() > furthest => {
                    furthest = partial.spool.size();
                    Err(AttemptError::Resumable(failure))
                }
                (Err(fault), None) => {
                    self.transfer.fail_attempt();
                    Err(fault)
                }
                (result, _) => result,
            }
        })
    }

    /// Makes one attempt, which resumes `partial` if it can. If it breaks, it leaves in `partial` what can be resumed.
    fn ask_mirror(
        &self,
        mirror: &Mirror,
        partial: &mut Option<Partial<'a>>,
    ) -> Result<Downloaded, AttemptError> {
        partial.take_if(|partial| partial.url != *mirror.url());
        let resume = partial.as_ref().map(|partial| (partial.spool.size(), &partial.version));
        let query = Query {
            kind: self.kind,
            downgrade: Downgrade::for_checksum(self.plan.request.checksum.as_ref()),
            headers: &self.plan.headers,
            type_hint: &self.plan.request.type_hint,
            resume,
        };
        let mut body = match Body::open(&self.services.client, mirror, &query, &self.transfer.stop) {
            // A server that botches ranges, or has another version by now, may still send the whole file.
            Err(AttemptError::Mirror(Failure { retry: Retry::Never, reason }))
                if partial.take().is_some() =>
            {
                return Err(Failure::new(Retry::Transient(None), reason).into());
            }
            result => result?,
        };
        let mut spool = match partial.take() {
            Some(partial) if body.start > 0 => partial.spool,
            _ => self.new_spool()?,
        };
        match self.copy_body(&mut body, &mut spool, &mirror.shown()) {
            // The two parts may be from different files, so a wrong checksum is worth a retry from the start.
            Ok(()) if body.start > 0 => {
                self.verify(spool).map_err(|fault| Failure::new(Retry::Transient(None), fault).into())
            }
            Ok(()) => self.verify(spool),
            Err(fault) => {
                // Only a checksum or a validator would notice that the file changed in between.
                let is_safe =
                    |version: &FileVersion| version.is_strong() || self.plan.request.checksum.is_some();
                let version = body.version.filter(|version| spool.size() > 0 && is_safe(version));
                *partial = version.map(|version| Partial { url: mirror.url().clone(), spool, version });
                Err(fault)
            }
        }
    }

    fn new_spool(&self) -> Result<Spool<'a>, Error> {
        let Services { store, settings, .. } = self.services;
        Spool::new(self.transfer, self.plan.algorithm(), store.as_ref(), &settings.scratch)
            .map_err(|error| self.write_error(&error))
    }

    /// Copies `body` into `spool`, and reports the progress.
    fn copy_body(&self, body: &mut Body<'_>, spool: &mut Spool<'_>, url: &str) -> Result<(), AttemptError> {
        let job = self.plan.request.job.as_str();
        let total = body.total;
        let report = |done| self.services.reporter.send(Event::Transfer { job, url, done, total });
        let mut reported = Instant::now();
        spool.reserve(total);
        report(spool.size());
        body.drain(|piece| {
            spool.write_all(piece).map_err(|error| self.write_error(&error))?;
            if reported.elapsed() >= PROGRESS_INTERVAL {
                reported = Instant::now();
                report(spool.size());
            }
            Ok(())
        })?;
        report(spool.size());
        Ok(())
    }

    fn write_error(&self, error: &io::Error) -> Error {
        self.transfer.stop.check().map_or_else(Error::from, |()| Error::Storage(error.to_string()))
    }

    /// Checks the checksum, and puts the file in the cache.
    fn verify(&self, spool: Spool<'_>) -> Result<Downloaded, AttemptError> {
        let Spooled { extent, checksum, pending } = spool.finish();
        if let Some(wanted) = self.plan.request.checksum.as_ref().filter(|wanted| **wanted != checksum) {
            let both_ways = |checksum: &Checksum| format!("{} ({checksum})", checksum.hex());
            let (actual, wanted) = (both_ways(&checksum), both_ways(wanted));
            return Err(AttemptError::permanent(format!(
                "the checksum is {actual}, but the rule wants {wanted}"
            )));
        }
        if let Some(pending) = pending
            && let Err(error) = pending.commit(&checksum, &self.plan.request.canonical_id)
        {
            self.services.reporter.warn(format!("cannot keep a download in the cache: {error}"));
        }
        Ok(self.downloaded(extent.file, checksum, extent.size, Some(extent.attempt)))
    }

    fn downloaded(
        &self,
        file: Arc<File>,
        checksum: Checksum,
        size: u64,
        attempt: Option<Attempt>,
    ) -> Downloaded {
        let request = &self.plan.request;
        let pinned = request.checksum.is_some();
        let canonical_id = redact(&request.canonical_id);
        let record = DownloadRecord { urls: self.plan.shown_urls(), checksum, pinned, canonical_id, size };
        Downloaded { file, attempt, record }
    }
}
