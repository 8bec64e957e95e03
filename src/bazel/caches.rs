//! The caches of one Bazel: what they hold, and which record a tree would need there.

use std::path::{Path, PathBuf};

use super::contents_cache::{ContentsCache, Portability};
use super::flags::Flags;
use super::format::ContentsCacheUse;
use super::hash::Hasher;
use super::record::Record;
use super::server::Server;
use super::shared_inodes::has_shared_inodes;
use super::{BazelOutputBase, Obstacle, probe};
use crate::config::{DirectoryFlag, Options};
use crate::digest::Digest;
use crate::fetch::Session;
use crate::inputs::{Environment, GitSetting, Input, Platform, Recorded};
use crate::installation::Installation;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::release::Feature;
use crate::store::Entry;
use crate::tree::{self, Originals, without_links};
use crate::workspace::BazelCall;

/// Where Bazel finds a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BazelLocation {
    ContentsCache,
    OutputBase,
}

/// The two places in which one Bazel keeps trees, its output base and its repo contents cache, and how it hashes their
/// records under the flags that it will be given.
pub(crate) struct BazelCaches {
    hasher: Hasher,
    pub(super) lock_format: u32,
    pub(super) contents: Option<ContentsCache>,
    pub(crate) base: Option<BazelOutputBase>,
    /// Bazel refuses to start with its contents cache here.
    pub(crate) contents_in_workspace: Option<PathBuf>,
}

/// What became of a repository in a hand-over: where Bazel will find its tree, or why Bazel has to fetch it.
#[derive(Clone, Debug)]
pub(crate) struct Delivery {
    pub(crate) result: Result<BazelLocation, Obstacle>,
    /// Whether this run made the tree, or copied it.
    pub(crate) is_new: bool,
}

impl Delivery {
    pub(crate) fn found(place: BazelLocation) -> Self {
        Self { result: Ok(place), is_new: false }
    }

    pub(crate) fn left(obstacle: Obstacle) -> Self {
        Self { result: Err(obstacle), is_new: false }
    }
}

/// Whether Bazel would find a repository's tree up to date, if it ran now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Availability {
    Has(BazelLocation),
    /// Bazel has no current tree. If we have one, this is where it would go.
    Lacks(Option<BazelLocation>),
}

/// The call of a repository's rule, and Bazel's hash of it.
pub(super) struct Identity {
    pub(super) call: BazelCall,
    hash: Digest,
}

impl BazelCaches {
    /// Works out how this Bazel hashes and where it keeps trees, or why it cannot be given any. For a release that is
    /// not listed this runs Bazel once, if it is given an `interrupt` to end that by.
    pub(crate) fn new(
        bazel: &Installation,
        options: &Options,
        interrupt: Option<&Interrupt>,
    ) -> Result<Self, Obstacle> {
        if !options.bazel.hands_over {
            return Err(Obstacle::TurnedOff);
        }
        if options.platform != Platform::host() {
            return Err(Obstacle::OtherPlatform);
        }
        let dialect = probe::dialect(bazel, options, interrupt)?;
        let contents = match (&options.bazel.repo_contents_cache, dialect.contents_cache) {
            (_, ContentsCacheUse::Never) | (DirectoryFlag::Empty, _) => None,
            (DirectoryFlag::Path(path), _) => Some(path.clone()),
            (DirectoryFlag::Unset, ContentsCacheUse::WithFlag) => None,
            (DirectoryFlag::Unset, _) => {
                options.repository_cache.as_ref().map(|cache| cache.join("contents"))
            }
        };
        let (contents, contents_in_workspace) = match contents.as_deref().map(without_links) {
            Some(path) if path.starts_with(&options.workspace) => (None, Some(path)),
            path => (path.map(ContentsCache::new), None),
        };
        Ok(Self {
            hasher: Hasher::new(
                dialect.format,
                &bazel.release,
                &Flags::of_build(&dialect.flags, &options.bazel)?,
            ),
            lock_format: dialect.lock_format,
            contents,
            base: options.bazel.output_base.as_deref().map(BazelOutputBase::new),
            contents_in_workspace,
        })
    }

    /// Tells whether Bazel would find a repository up to date now, or why it could not be given the tree. `shared` has
    /// the inputs of our tree, if we have one that may be shared. This fetches what it takes to check the records, and
    /// removes the record of a tree that shares files with ours.
    pub(crate) fn availability(
        &self,
        session: &Session,
        name: &RepoName,
        shared: Option<&[Recorded]>,
    ) -> Result<Availability, Obstacle> {
        if session.resolver().bazel_call(name)?.schema.local {
            return Err(Obstacle::Local);
        }
        let identity = self.identify(session, name)?;
        if self.base.as_ref().is_some_and(|base| self.marker_holds(session, base, &identity)) {
            return Ok(Availability::Has(BazelLocation::OutputBase));
        }
        if self.find_in_contents_cache(session, &identity, None).is_some() {
            return Ok(Availability::Has(BazelLocation::ContentsCache));
        }
        if let Some(inputs) = shared {
            self.record(session, &identity, inputs)?;
            if self.contents.is_some() && suits_every_checkout(inputs, session.environment()) {
                return Ok(Availability::Lacks(Some(BazelLocation::ContentsCache)));
            }
        }
        let base = self.base.as_ref().ok_or(Obstacle::NoOutputBase)?;
        if base.is_occupied(name) && Server::of(base).is_some() {
            return Err(Obstacle::ServerRemembers);
        }
        Ok(Availability::Lacks(if shared.is_some() { Some(BazelLocation::OutputBase) } else { None }))
    }

    /// Lists the trees in the contents cache that have a repository's hash, whatever their recorded inputs. This may
    /// fetch the repositories that hold its rule.
    pub(crate) fn cached_trees(&self, session: &Session, name: &RepoName) -> Result<Vec<PathBuf>, Obstacle> {
        let Some(contents) = &self.contents else { return Ok(Vec::new()) };
        Ok(contents.candidates(self.identify(session, name)?.hash).map(|(tree, _)| tree).collect())
    }

    /// Returns the text of the marker by which Bazel checks a vendored tree. Returns `None` if the inputs cannot be put
    /// in Bazel's words, or if the marker would hold something of this user's.
    pub(crate) fn vendor_marker(
        &self,
        session: &Session,
        name: &RepoName,
        inputs: &[Recorded],
    ) -> Option<Vec<u8>> {
        let record = self.record(session, &self.identify(session, name).ok()?, inputs).ok()?;
        suits_every_checkout(inputs, session.environment()).then(|| record.to_bytes())
    }

    /// Returns the directory of Bazel's repo contents cache, if that is on.
    pub(crate) fn contents_cache(&self) -> Option<&Path> {
        self.contents.as_ref().map(ContentsCache::root)
    }

    /// Whether Bazel would take the marker at `path` as current for a repository. Checking its inputs may fetch other
    /// repositories.
    pub(crate) fn takes_marker(&self, session: &Session, name: &RepoName, path: &Path) -> bool {
        let holds =
            |record| self.identify(session, name).is_ok_and(|identity| identity.holds(session, &record));
        Record::read(path).is_some_and(holds)
    }

    /// Copies an entry into the contents cache, which needs no hold on Bazel's output base, and counts it against the
    /// size limit, which may evict. Returns false if there is no such cache or no known output base, if the entry lacks
    /// originals for our umask, or if it does not [suit every checkout](suits_every_checkout).
    pub(crate) fn add_copy(
        &self,
        session: &Session,
        name: &RepoName,
        entry: &Entry,
    ) -> Result<bool, Obstacle> {
        let inputs = &entry.provenance().inputs;
        let (Some(contents), Some(base)) = (&self.contents, &self.base) else { return Ok(false) };
        let checked = entry.checked()?;
        if !checked.manifest.originals.as_ref().is_some_and(Originals::has_our_umask)
            || !suits_every_checkout(inputs, session.environment())
        {
            return Ok(false);
        }
        let record = self.record(session, &self.identify(session, name)?, inputs)?;
        let has_relative_links = session.release().has(Feature::RelativeLinksInContentsCache);
        let mut size = 0;
        let place = contents.add(&record, session.interrupt(), |place| {
            let home = if has_relative_links { place.to_owned() } else { base.tree(name) };
            tree::copy_as_made(checked.root, place, &home, checked.manifest, session.interrupt())?;
            let found = Portability::of(place)?;
            size = found.size;
            found.links.iter().try_for_each(|(place, link)| link.make_relative(place))
        })?;
        contents.admit(session.store(), &place, name, size);
        Ok(true)
    }

    /// Removes the records by which Bazel would take a tree of this repository, so that its rule runs again.
    pub(crate) fn forget(&self, session: &Session, name: &RepoName) -> Result<(), Obstacle> {
        let identity = self.identify(session, name)?;
        if let Some(base) = self.base.as_ref().filter(|base| self.marker_holds(session, base, &identity)) {
            tree::remove(&base.marker(name))?;
        }
        while let Some(tree) = self.find_in_contents_cache(session, &identity, None) {
            fs_err::remove_file(ContentsCache::record_of(&tree))?;
        }
        Ok(())
    }

    /// Looks up the call of a repository's rule, and hashes it as Bazel does. This may fetch the repositories that hold
    /// the rule.
    pub(super) fn identify(&self, session: &Session, name: &RepoName) -> Result<Identity, Obstacle> {
        let call = session.resolver().bazel_call(name)?;
        Ok(Identity { hash: self.hasher.hash(&call, session.environment())?, call })
    }

    /// Builds the record that Bazel would write for a tree with these recorded inputs.
    pub(super) fn record(
        &self,
        session: &Session,
        identity: &Identity,
        inputs: &[Recorded],
    ) -> Result<Record, Obstacle> {
        Record::new(identity.hash, self.hasher.format, &identity.call, inputs, session)
    }

    /// Whether Bazel's output base has the repository's tree, with a marker that is up to date. The check may fetch
    /// other repositories. If the tree shares files with ours, this removes its marker and returns false.
    pub(super) fn marker_holds(
        &self,
        session: &Session,
        base: &BazelOutputBase,
        identity: &Identity,
    ) -> bool {
        let (tree, marker) = (base.tree(&identity.call.name), base.marker(&identity.call.name));
        Record::read(&marker).is_some_and(|record| identity.holds(session, &record))
            && tree.is_dir()
            && identity.has_own_files_or_drop_record(session, &tree, &marker)
    }

    /// Returns a tree in the contents cache whose record is up to date. If there are several, `preferred` wins. The
    /// check may fetch other repositories. A tree that shares files with ours is passed over, and its record is
    /// removed.
    pub(super) fn find_in_contents_cache(
        &self,
        session: &Session,
        identity: &Identity,
        preferred: Option<&Path>,
    ) -> Option<PathBuf> {
        let mut candidates = Vec::from_iter(self.contents.as_ref()?.candidates(identity.hash));
        candidates.sort_by_key(|(tree, _)| Some(tree.as_path()) != preferred);
        let is_taken = |(tree, record): &(PathBuf, Record)| {
            identity.holds(session, record)
                && identity.has_own_files_or_drop_record(session, tree, &ContentsCache::record_of(tree))
        };
        candidates.into_iter().find(is_taken).map(|(tree, _)| tree)
    }
}

impl Identity {
    /// Whether a record has this hash, and each of its recorded inputs still has its value. This may fetch the
    /// repositories that the inputs lie in.
    fn holds(&self, session: &Session, record: &Record) -> bool {
        record.hash == self.hash && session.resolver().first_outdated(&record.lines).is_none()
    }

    /// Returns true if the tree shares no file with ours. Otherwise this removes its record, so that it is fetched
    /// again.
    fn has_own_files_or_drop_record(&self, session: &Session, tree: &Path, record: &Path) -> bool {
        let environment = session.environment();
        if self.call.schema.local || !has_shared_inodes(tree, &self.call.name, environment) {
            return true;
        }
        if let Err(error) = tree::remove(record) {
            session.reporter().warn(format_args!("Bazel keeps a read-only tree of repofetch 0.2: {error}"));
        }
        false
    }
}

/// Whether a tree with these recorded inputs may go where other checkouts find it. Its record must hold no variable's
/// value, which may be a secret. Nor may it depend on the workspace's path, the output base or the user's git settings,
/// since Bazel would not notice that those differ.
pub(super) fn suits_every_checkout(inputs: &[Recorded], environment: &Environment) -> bool {
    let is_personal = |recorded: &Recorded| match &recorded.input {
        Input::Env(name) => environment.variable(name).is_some(),
        Input::Git(_) => recorded.value != GitSetting::untouched(),
        Input::WorkspaceRoot | Input::OutputBase => true,
        _ => false,
    };
    !inputs.iter().any(is_personal)
}
