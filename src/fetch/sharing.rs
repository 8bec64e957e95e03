//! Decides whether a finished tree goes into the cache, and puts it there.

use std::io::{self, ErrorKind};

use anyhow::Result;

use super::Session;
use super::recipe::Recipe;
use crate::download::redact;
use crate::inputs::Provenance;
use crate::interp::{RuleOutput, Sharing};
use crate::store::{Entry, EntryId};
use crate::tree::{Draft, SealError};

/// Why the tree of a rule that claims to be reproducible is not shared, in a trial run.
pub(crate) const TRIAL: &str = "it was made only to be compared";

impl Session {
    /// Publishes a tree, or says why it stays where it is.
    pub(super) fn share(
        &self,
        recipe: &Recipe,
        output: &RuleOutput,
        draft: &Draft,
        provenance: &Provenance,
        replaces: &[EntryId],
    ) -> Result<Result<Entry, String>> {
        let (name, reporter) = (&recipe.name, &self.services().reporter);
        let reason = match (&output.sharing, &self.store) {
            _ if recipe.schema.local => "its rule has local = True".to_owned(),
            (Sharing::NotReproducible(changes), _) if !changes.is_empty() => {
                let changes: Vec<_> =
                    changes.iter().map(|(name, value)| format!("{name} = {value}")).collect();
                let reason = redact(&format!("it is not reproducible without {}", changes.join(", ")));
                reporter.note(format_args!(
                    "{name} is not shared: {reason} (at {})",
                    recipe.definition.spec.location
                ));
                reason
            }
            (Sharing::NotReproducible(_), _) => {
                "its rule does not return repo_metadata(reproducible = True)".to_owned()
            }
            _ if self.is_trial => TRIAL.to_owned(),
            (_, None) => "the cache is off".to_owned(),
            _ if output.names_the_cache => "it wrote a path that leads into the cache".to_owned(),
            (Sharing::Reproducible, Some(store)) => match draft.seal() {
                Err(SealError::Unshareable(reason)) => reason,
                sealed => match store.publish(
                    &recipe.key.digest,
                    draft.root(),
                    &sealed?,
                    provenance.clone(),
                    replaces,
                ) {
                    Ok(entry) => return Ok(Ok(entry)),
                    Err(error) => self.publish_failure(&name.to_string(), error)?,
                },
            },
        };
        Ok(Err(reason))
    }

    /// The result is whole where it was made, so only an interrupt is a failure of the fetch.
    pub(super) fn publish_failure(&self, job: &str, error: io::Error) -> Result<String> {
        self.services().interrupt.check()?;
        if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) {
            return Ok("the cache is read-only".to_owned());
        }
        let reason = format!("it could not be added to the cache: {error}");
        self.services().reporter.warn(format_args!("{job} stays in the output base, as {reason}"));
        Ok(reason)
    }
}
