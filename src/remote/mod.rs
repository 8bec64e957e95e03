//! The shared tier behind the local cache, on a Remote Execution API cache or an HTTP cache.
//!
//! Nothing here fails a fetch: a remote that is down, slow or wrong costs a warning, and is a miss.

mod blob;
mod blocking;
mod by_file;
mod client;
mod download_record;
mod downloads;
mod entries;
mod error;
mod format;
mod pack;
mod records;
mod settings;
#[cfg(test)]
mod tests;
mod unpack;

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use self::blocking::{Activity, BlockingClient};
use self::format::{LearntList, RecordKind, RecordName};
pub(crate) use self::{
    blob::{BlobId, MalformedDigest, Outgoing, parse_hash, signed},
    client::{BlobReader, Client, MAX_MESSAGE_SIZE, Server},
    download_record::DownloadAction,
    entries::{Found, Takes, ValueOf},
    error::Error,
    format::WORKER,
    records::Existing,
    settings::{Address, Connection, Settings, SetupError},
};
use crate::archive;
use crate::digest::Digest;
use crate::download::{BlobName, BlobTier};
use crate::gate::{MayUpload, Uploads};
use crate::interrupt::Interrupt;
use crate::net::Network;
use crate::report::{Event, Reporter};
use crate::store::{Entry, SimilarTrees, Store};
use crate::tasks::Background;
use crate::tree::Draft;

/// Each upload may hold one part of a tree in memory.
const MAX_UPLOADS: usize = 8;

pub(crate) struct Remote {
    client: Arc<BlockingClient>,
    /// This is `None` if uploads are off.
    uploads: Option<Background>,
    uploads_files: bool,
    /// This is `None` if the local cache is off.
    local: Option<SimilarTrees>,
    reporter: Reporter,
}

impl Remote {
    /// Sets a remote up. It starts no thread and makes no connection.
    pub(crate) fn new(
        settings: Settings,
        network: Arc<Network>,
        store: Option<Store>,
        reporter: Reporter,
        interrupt: Interrupt,
    ) -> Result<Self, SetupError> {
        let client = BlockingClient::new(settings.connection, network, reporter.clone(), interrupt)?;
        let uploads = (settings.uploads != Uploads::Nothing).then(|| Background::new("upload", MAX_UPLOADS));
        let uploads_files = settings.uploads_files;
        let local = store.map(SimilarTrees::new);
        Ok(Self { client: Arc::new(client), uploads, uploads_files, local, reporter })
    }

    /// Looks for an entry whose recorded inputs hold here, and puts its tree in place of the draft's root.
    /// After a miss, the root is as it was or gone.
    pub(crate) fn find(
        &self,
        key: &Digest,
        value_of: &mut ValueOf<'_>,
        takes: &Takes<'_>,
        limits: archive::Limits,
        draft: &Draft,
    ) -> Option<Found> {
        let find = || entries::find(&self.client, self.local.as_ref(), key, value_of, takes, limits, draft);
        self.client.attempt(Activity::Reading, find)?
    }

    /// Returns whether the remote has an entry whose recorded inputs hold here, or `None` if it does not answer.
    pub(crate) fn has(&self, key: &Digest, value_of: &mut ValueOf<'_>) -> Option<bool> {
        self.client
            .attempt(Activity::Reading, || Ok(entries::first_match(&self.client, key, value_of)?.is_some()))
    }

    /// Uploads an entry in the background.
    pub(crate) fn upload(&self, _: MayUpload, key: Digest, entry: &Entry, existing: Existing) {
        let entry = entry.clone();
        let uploads_files = self.uploads_files;
        self.in_background(move |client| {
            let manifest = || Ok(entry.checked()?.manifest.clone());
            let description =
                entries::upload(client, &key, entry.path(), entry.provenance(), manifest, existing)?;
            if uploads_files {
                by_file::upload(client, &description, entry.path(), manifest, existing)?;
            }
            Ok(())
        });
    }

    /// Returns the list of needed repositories that launchers have learnt.
    pub(crate) fn needs(&self, key: Digest) -> Option<String> {
        self.client.attempt(Activity::Reading, || self.client.needs(key))?
    }

    /// Replaces the list of needed repositories, and waits until that is done.
    pub(crate) fn upload_needs(&self, _: MayUpload, key: Digest, list: String) {
        let name = RecordName { kind: RecordKind::Needs, key };
        self.client
            .attempt(Activity::Uploading, || self.client.put_document(name, &LearntList { key, list }, &[]));
    }

    /// Waits for the uploads.
    pub(crate) fn finish(&self) {
        if let Some(uploads) = self.uploads.as_ref().filter(|uploads| !uploads.is_idle()) {
            let job = "remote cache";
            self.reporter.send(Event::Started { job });
            self.reporter.send(Event::Status { job, text: "uploading" });
            uploads.wait_until_idle(|| self.client.interrupt.check().is_ok());
            self.reporter.send(Event::Stopped { job });
        }
        self.client.warn_if_never_admitted();
    }

    fn in_background(&self, upload: impl FnOnce(&BlockingClient) -> Result<(), Error> + Send + 'static) {
        if let Some(uploads) = &self.uploads {
            let client = Arc::clone(&self.client);
            uploads.submit(move || _ = client.attempt(Activity::Uploading, || upload(&client)));
        }
    }

    fn read_download(&self, name: &BlobName, read: impl FnOnce() -> Result<bool, Error>) -> bool {
        let read = || self.client.noting_damage(downloads::record_of(name), read());
        self.client.attempt(Activity::Reading, read).unwrap_or(false)
    }
}

impl BlobTier for Remote {
    fn get(&self, name: &BlobName, sink: &mut dyn Write) -> bool {
        self.read_download(name, || downloads::get(&self.client, name, sink))
    }

    fn was_wrong(&self, name: &BlobName) {
        self.read_download(name, || Err(Error::Wrong("a download does not have its checksum".into())));
    }

    fn offer(&self, _: MayUpload, names: Vec<BlobName>, file: File) {
        self.in_background(move |client| downloads::upload(client, &names, file));
    }
}
