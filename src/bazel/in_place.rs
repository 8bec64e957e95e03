//! Bazel's output base as the destination of a fetch: rules run there, and each tree gets the record that Bazel
//! would have written.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::Result;

use super::caches::{Identity, suits_every_checkout};
use super::contents_cache::{ContentsCache, Portability};
use super::record::Record;
use super::shared_inodes::has_shared_inodes;
use super::{BazelCaches, BazelLocation, BazelOutputBase, Delivery, Hold, Obstacle, bazel_tools};
use crate::best_effort::best_effort;
use crate::fetch::{Destination, LeftToBazel, OutputBase, Recipe, Session, Storage, UnsharedTree};
use crate::gate::{Cause, Reason};
use crate::inputs::Recorded;
use crate::interp::AttrValue;
use crate::label::RepoName;
use crate::release::Feature;
use crate::report::Outcome;
use crate::store::Entry;
use crate::tasks::lock;
use crate::tree::{self, Originals};

/// Why trees are being made for Bazel, which decides how many also get an entry of ours.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// The cache is to be filled, so it must end up with every tree that may be shared.
    Prewarm,
    /// A build is waiting, so a copy is made only where it will save time.
    Launch,
}

/// Bazel's output base, while we hold its lock and fetch into it.
pub(crate) struct InPlace {
    caches: Arc<BazelCaches>,
    pub(super) base: BazelOutputBase,
    pub(super) hold: Hold,
    occasion: Occasion,
    /// The identities of the repositories that are being made, so that each is hashed once.
    identities: Mutex<HashMap<RepoName, Arc<Result<Identity, Obstacle>>>>,
    deliveries: Mutex<BTreeMap<RepoName, Delivery>>,
    /// The trees that got no record, and that Bazel will therefore make again, each with its state when we had finished
    /// it.
    left_unrecorded: Mutex<HashMap<RepoName, TreeState>>,
}

/// How many members a tree has, and when the last of them changed.
type TreeState = (usize, (i64, i64));

impl InPlace {
    pub(crate) fn new(
        caches: Arc<BazelCaches>,
        base: BazelOutputBase,
        hold: Hold,
        occasion: Occasion,
    ) -> Self {
        let (identities, deliveries, left_unrecorded) = Default::default();
        Self { caches, base, hold, occasion, identities, deliveries, left_unrecorded }
    }

    /// Opens Bazel's output base for a session that fetches into it, and empties our scratch directory there.
    pub(crate) fn output_base(&self, workspace: &Path) -> Result<OutputBase> {
        OutputBase::within_bazels(self.base.root(), workspace, self.hold.file()?)
    }

    /// Removes the record of each tree in Bazel's output base that shares its files with ours, as those of release 0.2
    /// do. This runs once for each output base.
    pub(crate) fn drop_trees_with_shared_inodes(&self, session: &Session) -> io::Result<()> {
        let done = session.output_base().state().join("checked");
        let environment = session.environment();
        if done.exists() {
            return Ok(());
        }
        for name in self.base.repositories(&environment.workspace)? {
            let tree = self.base.tree(&name);
            if !has_shared_inodes(&tree, &name, environment) {
                continue;
            }
            let is_cached = |target: &PathBuf| {
                self.caches.contents.as_ref().is_some_and(|it| target.starts_with(it.root()))
            };
            match std::fs::read_link(&tree).ok() {
                None => _ = tree::remove(&self.base.marker(&name))?,
                Some(target) if is_cached(&target) => _ = tree::remove(&ContentsCache::record_of(&target))?,
                Some(_) => {}
            }
        }
        fs_err::write(done, "")
    }

    /// Waits for a server that is being started, pins the extensions' results, saves a sample of the new records for
    /// [`super::check_last_hand_over`], and releases Bazel's lock. Returns what became of each repository that a rule
    /// makes, and keeps none of that.
    pub(crate) fn finish(&self, session: &Session) -> BTreeMap<RepoName, Delivery> {
        self.hold.wait_for_starter(|| false);
        let pinned = super::pins::write(self, self.caches.lock_format, session);
        best_effort("give Bazel the results of the extensions", pinned);
        let mut deliveries = std::mem::take(&mut *lock(&self.deliveries));
        if let Some(bazel) = session.tools().bazel() {
            let given = deliveries.iter().filter(|(_, delivery)| delivery.is_new && delivery.result.is_ok());
            super::probe::note_hand_over(&self.base, bazel, given.map(|(name, _)| name));
        }
        self.hold.release();
        for (name, why) in session.left_to_bazel() {
            deliveries.entry(name).or_insert(Delivery::left(Obstacle::Other(why)));
        }
        deliveries
    }

    /// Whether Bazel will run this repository's rule whatever we do. If so, the reason is noted for the summary. This
    /// may fetch the repositories that hold the rule.
    pub(crate) fn will_be_fetched_by_bazel(&self, session: &Session, name: &RepoName) -> bool {
        let obstacle = match &*self.identity(session, name) {
            Ok(identity) if identity.call.schema.local => Obstacle::Local,
            Ok(_) | Err(Obstacle::Failed(_)) => return false,
            Err(obstacle) => obstacle.clone(),
        };
        lock(&self.deliveries).entry(name.clone()).or_insert(Delivery::left(obstacle));
        true
    }

    /// Returns what [`BazelCaches::identify`] gives for a repository, and remembers that until its delivery is noted.
    fn identity(&self, session: &Session, name: &RepoName) -> Arc<Result<Identity, Obstacle>> {
        if let Some(known) = lock(&self.identities).get(name) {
            return Arc::clone(known);
        }
        let identity = Arc::new(self.caches.identify(session, name));
        lock(&self.identities).insert(name.clone(), Arc::clone(&identity));
        identity
    }

    /// Notes what became of a repository for the summary, which leaves out `local_config_platform`, and forgets its
    /// identity.
    fn note_delivery(&self, name: &RepoName, delivery: Delivery) {
        tracing::debug!(repo = %name, ?delivery, "handed over");
        lock(&self.identities).remove(name);
        if name.as_str() != "local_config_platform" {
            lock(&self.deliveries).insert(name.clone(), delivery);
        }
    }

    /// Fails with [`LeftToBazel`] if something is in the repository's place that a running server may remember.
    fn check_replaceable(&self, name: &RepoName) -> Result<()> {
        if self.hold.has_earlier_server && self.base.is_occupied(name) {
            return Err(Obstacle::ServerRemembers.leave_to_bazel());
        }
        Ok(())
    }

    /// Does the work of [`Destination::current`] for a rule with `local = True`. Its tree counts as up to date only
    /// under a running server, which keeps such a tree for as long as its inputs hold. Under that server, an outdated
    /// tree makes this fail with [`LeftToBazel`].
    fn current_local(&self, session: &Session, recipe: &Recipe) -> Result<Option<(Outcome, Storage)>> {
        let name = &recipe.name;
        let is_current = || match &*self.identity(session, name) {
            Ok(identity) => self.caches.marker_holds(session, &self.base, identity),
            // Bazel has such rules in Java, and we cannot check their markers.
            Err(_) => self.base.tree(name).is_dir(),
        };
        // Bazel 7 and 8 hash the overrides of modules in a way of their own, but such a tree is only a link.
        let leads_to_its_path = || match recipe.attributes.get("path") {
            Some(AttrValue::Text(path)) => {
                let directory = session.environment().workspace.join(path.to_path());
                std::fs::read_link(self.base.tree(name))
                    .is_ok_and(|target| target == tree::without_dots(&directory))
            }
            _ => false,
        };
        if self.hold.has_earlier_server && (leads_to_its_path() || is_current()) {
            self.note_delivery(name, Delivery::left(Obstacle::Local));
            return Ok(Some((Outcome::UpToDate, storage_of_found_tree(session, recipe, Cause::Local))));
        }
        self.check_replaceable(name).map(|()| None)
    }

    /// Fails with [`LeftToBazel`] if the tree's rule ran a program, and a repository within its reach that Bazel is
    /// going to make again has changed since we finished it. Bazel's tree would then lack what the program wrote.
    fn check_dependencies(&self, tree: &UnsharedTree) -> Result<()> {
        if !tree.has_run_programs {
            return Ok(());
        }
        for name in tree.reached.iter().chain(&tree.leads_into) {
            let then = lock(&self.left_unrecorded).get(name).copied();
            if then.is_some_and(|then| state_of(&self.base.tree(name)).ok() != Some(then)) {
                let why = format!("a program of its rule wrote into {name}, which Bazel will make again");
                return Err(LeftToBazel(why).into());
            }
        }
        Ok(())
    }

    /// Writes Bazel's record of a finished tree, and returns where Bazel will find it. A tree that every checkout may
    /// use moves to the contents cache. Any other stays in the output base, with a marker. If a link keeps it out of
    /// the cache, `tree.reason` is changed to say so. A local rule's tree gets its marker too, but the result is
    /// [`Obstacle::Local`].
    fn write_record(
        &self,
        session: &Session,
        recipe: &Recipe,
        tree: &mut UnsharedTree,
    ) -> Result<BazelLocation, Obstacle> {
        let identity = self.identity(session, &recipe.name);
        let identity = (*identity).as_ref().map_err(Clone::clone)?;
        let record = self.caches.record(session, identity, &tree.provenance.inputs)?;
        if tree.reason.is_shareable()
            && suits_every_checkout(&tree.provenance.inputs, session.environment())
            && let Some(contents) = &self.caches.contents
        {
            match self.move_to_contents_cache(session, &recipe.name, contents, &record) {
                Ok(true) => return Ok(BazelLocation::ContentsCache),
                Ok(false) => {
                    let why = "it has a link that leaves the repository".to_owned();
                    tree.reason = Reason::of_bazels_tree(Cause::Unportable(why));
                }
                Err(obstacle) => {
                    tracing::debug!(repo = %recipe.name, %obstacle, "it stays in the output base")
                }
            }
        }
        // The tree is gone if it was moved and its record then failed.
        fs_err::metadata(self.base.tree(&recipe.name))?;
        session.output_base().write_privately(&self.base.marker(&recipe.name), &record.to_bytes())?;
        if recipe.schema.local { Err(Obstacle::Local) } else { Ok(BazelLocation::OutputBase) }
    }

    /// Moves a tree into the contents cache with its record, links to it, and counts it against the size limit, which
    /// may evict. Its absolute links become relative if this release does that. Returns false, and moves nothing, if
    /// the tree is a link or has one that leaves it.
    fn move_to_contents_cache(
        &self,
        session: &Session,
        name: &RepoName,
        contents: &ContentsCache,
        record: &Record,
    ) -> Result<bool, Obstacle> {
        let root = self.base.tree(name);
        if root.is_symlink() {
            return Ok(false);
        }
        let Portability { links, size } = Portability::of(&root)?;
        if links.iter().any(|(_, link)| link.leaves_the_tree) {
            return Ok(false);
        }
        if session.release().has(Feature::RelativeLinksInContentsCache) {
            links.iter().try_for_each(|(place, link)| link.make_relative(place))?;
        }
        let place =
            contents.add(record, session.interrupt(), |place| match fs_err::rename(&root, place) {
                Err(error) if error.kind() == ErrorKind::CrossesDevices => tree::replicate(&root, place),
                renamed => renamed,
            })?;
        session.output_base().link(name, &place)?;
        contents.admit(session.store(), &place, name, size);
        Ok(true)
    }
}

impl Destination for InPlace {
    /// Returns the tree whose marker holds, or else links to a hit in the contents cache and marks that as used. Either
    /// is noted for the summary. It fails with [`LeftToBazel`] if a running server may remember an older tree.
    fn current(&self, session: &Session, recipe: &Recipe) -> Result<Option<(Outcome, Storage)>> {
        let name = &recipe.name;
        if recipe.schema.local {
            return self.current_local(session, recipe);
        }
        if let Ok(identity) = &*self.identity(session, name) {
            if self.caches.marker_holds(session, &self.base, identity) {
                self.note_delivery(name, Delivery::found(BazelLocation::OutputBase));
                return Ok(Some((
                    Outcome::UpToDate,
                    storage_of_found_tree(session, recipe, Cause::MadeByBazel),
                )));
            }
            let linked = std::fs::read_link(self.base.tree(name)).ok();
            if let Some(tree) = self.caches.find_in_contents_cache(session, identity, linked.as_deref()) {
                self.note_delivery(name, Delivery::found(BazelLocation::ContentsCache));
                ContentsCache::renew(&tree);
                let outcome = if linked.as_ref() == Some(&tree) { Outcome::UpToDate } else { Outcome::Hit };
                self.link(session, name, &tree)?;
                return Ok(Some((outcome, storage_of_found_tree(session, recipe, Cause::KeptByBazel))));
            }
        }
        self.check_replaceable(name).map(|()| None)
    }

    fn accepts_cached(&self, session: &Session, recipe: &Recipe, originals: Option<&Originals>) -> bool {
        // If Bazel is going to run the rule, then running it here leaves the downloads for that.
        originals.is_some_and(Originals::has_our_umask) && self.identity(session, &recipe.name).is_ok()
    }

    fn place(&self, session: &Session, recipe: &Recipe, entry: &Entry) -> Result<()> {
        let (checked, root) = (entry.checked()?, self.base.tree(&recipe.name));
        let old = session.output_base().set_aside(&recipe.name)?;
        tree::copy_as_made(checked.root, &root, &root, checked.manifest, session.interrupt())?;
        let reason = Reason::of_bazels_tree(Cause::KeptByBazel);
        self.commit(session, recipe, UnsharedTree::new(session, recipe, entry.provenance().clone(), reason))?;
        old.discard();
        Ok(())
    }

    fn wants_entry(&self, session: &Session, inputs: &[Recorded], is_costly: bool) -> bool {
        let is_in_our_cache = |contents: &ContentsCache| {
            session.store().is_some_and(|store| contents.root().starts_with(store.root()))
        };
        // A tree that goes to Bazel's contents cache is saved and restored along with ours.
        let will_be_cached = self.caches.contents.as_ref().is_some_and(is_in_our_cache)
            && suits_every_checkout(inputs, session.environment());
        let pays = match self.occasion {
            Occasion::Prewarm => is_costly || !will_be_cached,
            Occasion::Launch => is_costly && !will_be_cached,
        };
        pays || session.uploads_trees()
    }

    /// Writes Bazel's record, which may move the tree to the contents cache, and notes the delivery. A record that
    /// cannot be written is no error: the tree stays, and Bazel makes it again.
    fn commit(&self, session: &Session, recipe: &Recipe, mut tree: UnsharedTree) -> Result<Storage> {
        let name = &recipe.name;
        self.check_dependencies(&tree)?;
        let result = self.write_record(session, recipe, &mut tree);
        if result.is_err() {
            let state = state_of(&self.base.tree(name))?;
            lock(&self.left_unrecorded).insert(name.clone(), state);
        }
        self.note_delivery(name, Delivery { result, is_new: true });
        let storage = Storage::Unshared(tree.provenance.clone(), tree.reason.clone());
        // Our own marker serves only our reports.
        best_effort("note where a tree came from", session.output_base().write_tree_marker(name, tree));
        Ok(storage)
    }

    fn link(&self, session: &Session, name: &RepoName, directory: &Path) -> Result<()> {
        if std::fs::read_link(self.base.tree(name)).is_ok_and(|target| target == directory) {
            return Ok(());
        }
        self.check_replaceable(name)?;
        Ok(session.output_base().link(name, directory)?)
    }

    fn provide_bazel_tools(&self, session: &Session) -> Result<Outcome> {
        let directory: PathBuf = bazel_tools::directory(self, session)?;
        self.link(session, &RepoName::bazel_tools(), &directory).map(|()| Outcome::UpToDate)
    }
}

/// Describes a tree that Bazel had already. If we made it, our marker tells from what. If not, `otherwise` is the
/// reason why it is not shared.
fn storage_of_found_tree(session: &Session, recipe: &Recipe, otherwise: Cause) -> Storage {
    match session.marker(&recipe.name).filter(|tree| tree.key == recipe.key.digest) {
        Some(tree) => Storage::Unshared(tree.provenance, tree.reason),
        None => Storage::Unshared(recipe.provenance(), Reason::of_bazels_tree(otherwise)),
    }
}

/// Counts a tree's members and finds its last change. Bazel only makes a link again, so what lies behind one does not
/// count.
fn state_of(root: &Path) -> io::Result<TreeState> {
    let mut state = (0, (0, 0));
    if !fs_err::symlink_metadata(root)?.is_symlink() {
        tree::walk(root, |_, member| {
            state = (state.0 + 1, state.1.max((member.ctime(), member.ctime_nsec())));
            io::Result::Ok(())
        })?;
    }
    Ok(state)
}
