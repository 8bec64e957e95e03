//! Decides how far a result may go: this output base, the cache, or a remote cache too.
//!
//! Only [`Gate::judge`] makes a [`MayCache`], which the store demands, or a [`MayUpload`], which the remote cache
//! demands.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Decides whether a result may enter the cache or be uploaded, under the settings of one run. The default shares
/// nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Gate {
    /// Whether trees and the results of extensions may be cached. Downloads do not depend on this.
    pub(crate) has_cache: bool,
    pub(crate) uploads: Uploads,
    pub(crate) downloads_are_off: bool,
    /// Rules run only so that their trees can be compared.
    pub(crate) is_trial: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Uploads {
    #[default]
    Nothing,
    /// Trees, and downloads that have a checksum.
    Repositories,
    /// Those, and the results of extensions.
    Extensions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Tree,
    Extension,
}

/// What is to be judged.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Download {
        has_checksum: bool,
    },
    /// A rule or an extension has just made it.
    Made(Kind, &'a Evidence),
    /// It comes from the cache or from a remote, so it has passed a gate before.
    Shared(Kind),
}

/// What a run of a rule or an extension showed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Evidence {
    pub(crate) promise: Promise,
    /// If the run met several kinds, this is the gravest.
    pub(crate) nondeterminism: Option<Nondeterminism>,
    /// The first thing that it read which is the user's own, and so may be a secret.
    pub(crate) private_input: Option<String>,
    /// Whether its result holds a path into the cache, where entries come and go.
    pub(crate) names_the_cache: bool,
    /// The first thing that the emulated release of Bazel would have done otherwise, or refused.
    pub(crate) unlike_bazel: Option<String>,
}

/// What a rule or an extension says of its result.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Promise {
    Reproducible,
    /// It would be reproducible with these attributes.
    Needs(String),
    /// The rule has `local = True`.
    Local,
    #[default]
    None,
}

/// Something that shaped a result, and that another run with the same inputs need not meet. The gravest is last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Nondeterminism {
    /// Says what happened, as in "a download of … failed".
    Other(String),
    /// It went on without a download that a flag forbade.
    DownloadsOff,
    /// Names the input.
    InputChanged(String),
}

/// Why a result stays in its output base. It reads well after "because".
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Reason {
    cause: Cause,
    is_promised: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Cause {
    Local,
    #[serde(rename = "accident")]
    Nondeterminism(Nondeterminism),
    RuleMakesNoPromise,
    ExtensionMakesNoPromise,
    Needs(String),
    PrivateInput(String),
    NamesTheCache,
    Trial,
    CacheOff,
    /// Says what in the tree would not be the same anywhere else.
    Unportable(String),
    CacheReadOnly,
    /// Says what went wrong.
    CacheFailed(String),
    /// It may be shared, and Bazel has the tree. An entry is made only where a copy pays.
    KeptByBazel,
    /// It was found in Bazel's output base, and nothing else is known of it.
    MadeByBazel,
}

/// The gate's permit to put a result in the cache. It holds the permit to upload too, if that was given.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MayCache {
    upload: Option<MayUpload>,
}

/// The gate's permit to send a result to a remote cache.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MayUpload(());

impl Gate {
    /// Returns the permit to cache `subject`, or the reason why it must stay in its output base. A download always gets
    /// one.
    pub(crate) fn judge(&self, subject: Subject) -> Result<MayCache, Reason> {
        let permit = |may_upload: bool| MayCache { upload: may_upload.then_some(MayUpload(())) };
        let (kind, evidence) = match subject {
            // Without a checksum it may be anything, such as the answer to a login. The cache keeps it as Bazel
            // does, where only one who knows its hash finds it.
            Subject::Download { has_checksum } => {
                return Ok(permit(has_checksum && self.uploads >= Uploads::Repositories));
            }
            Subject::Made(kind, evidence) => (kind, Some(evidence)),
            Subject::Shared(kind) => (kind, None),
        };
        let cause = evidence
            .and_then(|evidence| evidence.objection(kind))
            .or_else(|| (self.is_trial && evidence.is_some() && kind == Kind::Tree).then_some(Cause::Trial))
            .or_else(|| (!self.has_cache).then_some(Cause::CacheOff));
        let is_promised = evidence.is_none_or(|evidence| evidence.promise == Promise::Reproducible);
        match (cause, kind) {
            (Some(cause), _) => Err(Reason { cause, is_promised }),
            (None, Kind::Tree) => Ok(permit(self.uploads >= Uploads::Repositories)),
            (None, Kind::Extension) => Ok(permit(self.uploads >= Uploads::Extensions)),
        }
    }

    /// Whether a result that an earlier run withheld for `reason` may serve this run, if its inputs hold.
    pub(crate) fn unshared_result_is_reusable(
        &self,
        reason: &Reason,
        cache_is_writable: impl FnOnce() -> bool,
    ) -> bool {
        match reason.cause {
            Cause::Local | Cause::Nondeterminism(Nondeterminism::InputChanged(_)) => false,
            Cause::Nondeterminism(Nondeterminism::DownloadsOff) => self.downloads_are_off,
            Cause::CacheOff | Cause::CacheReadOnly => !self.has_cache || !cache_is_writable(),
            _ => true,
        }
    }
}

impl Evidence {
    /// Records that the run met `nondeterminism`, unless it has met a graver kind already.
    pub(crate) fn note(&mut self, nondeterminism: Nondeterminism) {
        self.nondeterminism = self.nondeterminism.take().max(Some(nondeterminism));
    }

    /// Returns the first thing about the run that forbids sharing its result, if there is one.
    fn objection(&self, kind: Kind) -> Option<Cause> {
        Some(match (&self.promise, &self.nondeterminism, kind) {
            (Promise::Local, ..) => Cause::Local,
            (_, Some(nondeterminism), _) => Cause::Nondeterminism(nondeterminism.clone()),
            (Promise::Needs(attributes), ..) => Cause::Needs(attributes.clone()),
            (Promise::None, _, Kind::Tree) => Cause::RuleMakesNoPromise,
            (Promise::None, _, Kind::Extension) => Cause::ExtensionMakesNoPromise,
            _ if self.names_the_cache => Cause::NamesTheCache,
            // A rule reads credentials to download with. An extension reads them to hand them on.
            (Promise::Reproducible, _, Kind::Tree) => return None,
            (Promise::Reproducible, _, Kind::Extension) => Cause::PrivateInput(self.private_input.clone()?),
        })
    }
}

impl MayCache {
    /// Returns the permit to upload the result too, if the gate gave one.
    pub(crate) fn upload(self) -> Option<MayUpload> {
        self.upload
    }

    /// Turns the permit into the reason why its result did not become an entry after all.
    pub(crate) fn not_cached_because(self, cause: Cause) -> Reason {
        Reason { cause, is_promised: true }
    }
}

impl Reason {
    /// Makes the reason for a tree that Bazel has, and that no rule has just made.
    pub(crate) fn of_bazels_tree(cause: Cause) -> Self {
        Self { is_promised: cause == Cause::KeptByBazel, cause }
    }

    /// Whether nothing speaks against sharing the result, though it is not in our cache.
    pub(crate) fn is_shareable(&self) -> bool {
        matches!(self.cause, Cause::KeptByBazel | Cause::CacheReadOnly | Cause::CacheFailed(_))
    }

    pub(crate) fn cause(&self) -> &Cause {
        &self.cause
    }

    /// Whether the rule or the extension said that its result is reproducible.
    pub(crate) fn is_promised(&self) -> bool {
        self.is_promised
    }

    /// Whether a fresh fetch with the same inputs may well give another result.
    pub(crate) fn is_nondeterministic(&self) -> bool {
        matches!(self.cause, Cause::Nondeterminism(_))
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_nondeterministic() && !self.is_promised() {
            f.write_str("it does not say that it is reproducible, and ")?;
        }
        match &self.cause {
            Cause::Local => f.write_str("its rule has local = True"),
            Cause::Nondeterminism(Nondeterminism::Other(text)) | Cause::Unportable(text) => f.write_str(text),
            Cause::Nondeterminism(Nondeterminism::DownloadsOff) => {
                f.write_str("it went on without a download, as --repository_disable_download was given")
            }
            Cause::Nondeterminism(Nondeterminism::InputChanged(input)) => {
                write!(f, "the {input} changed while it ran")
            }
            Cause::RuleMakesNoPromise => {
                f.write_str("its rule does not return repo_metadata(reproducible = True)")
            }
            Cause::ExtensionMakesNoPromise => {
                f.write_str("it does not return extension_metadata(reproducible = True)")
            }
            Cause::Needs(attributes) => write!(f, "it is not reproducible without {attributes}"),
            Cause::PrivateInput(input) => write!(f, "it read {input}, which may hold a secret"),
            Cause::NamesTheCache => f.write_str("it wrote a path that leads into the cache"),
            Cause::Trial => f.write_str("it was made only to be compared"),
            Cause::CacheOff => {
                f.write_str("the cache is off: --repository_cache or --repo_contents_cache is empty")
            }
            Cause::CacheReadOnly => f.write_str("the cache is read-only"),
            Cause::CacheFailed(error) => write!(f, "it could not be added to the cache: {error}"),
            Cause::KeptByBazel => f.write_str("Bazel has it, and a copy would not pay"),
            Cause::MadeByBazel => f.write_str("Bazel had made it already, in its output base"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OPEN: Gate =
        Gate { has_cache: true, uploads: Uploads::Extensions, downloads_are_off: false, is_trial: false };

    fn promised() -> Evidence {
        Evidence { promise: Promise::Reproducible, ..Evidence::default() }
    }

    #[test]
    fn each_level_of_uploads_adds_one_kind() {
        let evidence = promised();
        let subjects = [
            Subject::Download { has_checksum: false },
            Subject::Download { has_checksum: true },
            Subject::Made(Kind::Tree, &evidence),
            Subject::Made(Kind::Extension, &evidence),
            Subject::Shared(Kind::Extension),
        ];
        let uploaded = |uploads| {
            subjects.map(|subject| Gate { uploads, ..OPEN }.judge(subject).unwrap().upload().is_some())
        };
        assert_eq!(uploaded(Uploads::Nothing), [false; 5]);
        assert_eq!(uploaded(Uploads::Repositories), [false, true, true, false, false]);
        assert_eq!(uploaded(Uploads::Extensions), [false, true, true, true, true]);
    }

    #[test]
    fn a_changed_input_outweighs_other_accidents_in_any_order() {
        let causes = [Nondeterminism::InputChanged("file".into()), Nondeterminism::Other("text".into())];
        for order in [[0, 1], [1, 0]] {
            let mut evidence = promised();
            order.iter().for_each(|index| evidence.note(causes[*index].clone()));
            let reason = OPEN.judge(Subject::Made(Kind::Tree, &evidence)).unwrap_err();
            assert!(!OPEN.unshared_result_is_reusable(&reason, || true));
        }
    }
}
