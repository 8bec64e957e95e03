//! What a fetch takes from the remote tier, and gives to it.

use anyhow::Result;

use super::Home;
use super::Session;
use super::recipe::Recipe;
use super::unshared::Marker;
use crate::digest::Digest;
use crate::inputs::Provenance;
use crate::remote::{Existing, Found};
use crate::store::{Entry, Store};
use crate::tree::Draft;

impl Session {
    /// A hit leaves its sealed tree at the draft's root.
    pub(super) fn find_remotely(&self, key: &Digest, draft: &Draft) -> Result<Option<Found>> {
        let Some(remote) = &self.remote else { return Ok(None) };
        let mut value_of = |input: &_| self.resolver().value_of(input).ok();
        let found = remote.find(key, &mut value_of, self.services().archive_limits, draft);
        self.services().interrupt.check()?;
        Ok(found)
    }

    /// Makes a repository from the remote tier's tree, if it has one. Its place must be clear.
    pub(super) fn receive(&self, recipe: &Recipe) -> Result<Option<Home>> {
        let (name, key) = (&recipe.name, &recipe.key.digest);
        let draft = Draft::new(self.output_base.tree(name));
        let Some(Found { inputs, downloads, manifest }) = self.find_remotely(key, &draft)? else {
            return Ok(None);
        };
        let provenance = Provenance { inputs, downloads, ..recipe.provenance() };
        let publish = |store: &Store| store.publish(key, draft.root(), &manifest, provenance.clone(), &[]);
        let reason = match self.store.as_ref().map(publish) {
            Some(Ok(entry)) => {
                self.output_base.link(name, entry.path())?;
                return Ok(Some(Home::Shared(entry)));
            }
            Some(Err(error)) => self.publish_failure(&name.to_string(), error)?,
            None => "the cache is off".to_owned(),
        };
        draft.loosen()?;
        self.keep_tree(name, Marker::self_contained(self, recipe, provenance, reason)).map(Some)
    }

    /// Uploads an entry in the background, if uploading is on.
    pub(super) fn offer(&self, key: &Digest, entry: &Entry, existing: Existing) {
        if let Some(remote) = &self.remote {
            remote.upload(*key, entry, existing);
        }
    }
}
