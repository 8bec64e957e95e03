//! A fetch that starts from the packs in the cache, and adds one for what it got.
//!
//! The packs are copied into the clone, so nothing that git does there reaches the cache. Their commits become
//! shallow roots with a ref each. git then tells the server that it has them, and gets only the difference.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use super::call::Outcome;
use super::packs::{Pack, PackChain, is_hash};
use super::repository::Repository;
use super::step::Fetch;
use crate::best_effort::best_effort;
use crate::store::Store;

/// A chain of this many packs is replaced by one pack, which holds the last [`KEPT_COMMITS`] commits.
const MAX_PACKS: usize = 32;
const KEPT_COMMITS: usize = 16;

/// These turn off git's maintenance, since the clone is short-lived and its packs must stay as they are.
const NO_MAINTENANCE: [&str; 4] = ["-c", "gc.auto=0", "-c", "maintenance.auto=false"];

/// Runs `git fetch` with the help of the cache, and stores the commit there. `wanted` is a revision that names the
/// commit after the fetch. `run_uncached` runs the rule's own command, and is the fallback.
pub(super) fn fetch(
    store: &Store,
    repository: &Repository,
    fetch: &Fetch,
    wanted: &str,
    run_uncached: &dyn Fn() -> Outcome,
) -> Outcome {
    let Some(mut cached) = best_effort("use the cache for a git fetch", CachedPacks::new(store, repository))
    else {
        return run_uncached();
    };
    if cached.install_commit(wanted) {
        return Outcome::default();
    }
    // Storing a partial clone's commit would fetch all that was left out.
    if fetch.is_partial {
        return run_uncached();
    }
    let lock = best_effort("lock the cached git packs", cached.chain.lock()).flatten();
    if cached.install_commit(wanted) {
        return Outcome::default();
    }
    let packs = cached.chain.packs();
    // An abbreviated hash would resolve to a cached commit even if the remote has lost that commit.
    let is_abbreviated = |commit: &String| commit.starts_with(&wanted.to_ascii_lowercase());
    if !is_hash(wanted) && packs.iter().flat_map(|pack| &pack.commits).any(is_abbreviated) {
        return run_uncached();
    }
    let outcome = if cached.install(&packs) {
        let depth = if fetch.is_shallow { "--depth=1" } else { "--unshallow" };
        let mut outcome =
            repository.run(&[&NO_MAINTENANCE[..], &["fetch", depth, "origin"], &fetch.refspecs].concat());
        if !outcome.is_success() {
            cached.uninstall();
        }
        // If a shallow fetch fails, the rule itself tries a deep one. A deep fetch from a plain file server fails with
        // shallow roots, so it is repeated without them. The packs then go back, so that only the difference is stored.
        if !outcome.is_success() && !fetch.is_shallow {
            outcome = run_uncached();
            if outcome.is_success() {
                cached.install(&packs);
            }
        }
        outcome
    } else {
        run_uncached()
    };
    if outcome.is_success() && lock.is_some() {
        best_effort("store a git commit in the cache", cached.store(wanted));
    }
    outcome
}

/// The packs that a clone has from the cache.
struct CachedPacks<'a> {
    repository: &'a Repository<'a>,
    chain: PackChain<'a>,
    git_dir: PathBuf,
    installed: Vec<Pack>,
    /// These keep the installed packs from being evicted to make room for the next one.
    leases: Vec<File>,
}

impl<'a> CachedPacks<'a> {
    fn new(store: &'a Store, repository: &'a Repository) -> io::Result<Self> {
        let url = repository.output(&["ls-remote", "--get-url", "origin"])?;
        let chain = PackChain::new(store, &url, repository.directory());
        let git_dir = repository.git_dir()?;
        if git_dir.join("shallow").exists() {
            return Err(io::Error::other("the clone is not new"));
        }
        Ok(Self { repository, chain, git_dir, installed: Vec::new(), leases: Vec::new() })
    }

    /// Installs `commit` and its files from the cache alone, and returns whether that worked.
    fn install_commit(&mut self, commit: &str) -> bool {
        // Any other name may mean another commit by now.
        if !is_hash(commit) {
            return false;
        }
        let commit = commit.to_ascii_lowercase();
        let packs = self.chain.packs();
        let Some(last) = packs.iter().position(|pack| pack.commits.contains(&commit)) else { return false };
        let is_there = self.install(&packs[..=last]) && self.commits().contains(&&commit);
        if !is_there {
            self.uninstall();
        }
        tracing::debug!(commit, is_there, "looked for a git commit in the cache");
        is_there
    }

    /// Copies `packs` into the clone, up to the first that is missing or damaged. Returns whether any was installed.
    fn install(&mut self, packs: &[Pack]) -> bool {
        for pack in packs {
            let (Some(objects), Some(index)) = (self.chain.open(&pack.pack), self.chain.open(&pack.index))
            else {
                break;
            };
            self.installed.push(pack.clone());
            let copy = |mut file: &File, kind| io::copy(&mut file, &mut File::create(self.path(pack, kind))?);
            let copied =
                File::create(self.path(pack, "keep")).and(copy(&objects, "pack")).and(copy(&index, "idx"));
            if best_effort("copy a cached git pack", copied).is_none() {
                self.uninstall();
                return false;
            }
            self.leases.extend([objects, index]);
        }
        if !self.installed.is_empty()
            && best_effort("tell git of the cached commits", self.register_commits()).is_none()
        {
            self.uninstall();
        }
        !self.installed.is_empty()
    }

    /// Makes each installed commit a shallow root with a ref, so that git tells the server that it has them.
    fn register_commits(&self) -> io::Result<()> {
        std::fs::write(self.git_dir.join("shallow"), self.lines(|commit| commit.to_owned()))?;
        let refs = self.lines(|commit| format!("update refs/cached/{commit} {commit}"));
        self.repository.run_with_input(&["update-ref", "--stdin"], &refs).map(drop)
    }

    /// Removes the installed packs and their refs, since a deep fetch would stop at the shallow roots.
    fn uninstall(&mut self) {
        if self.installed.is_empty() {
            return;
        }
        let refs = self.lines(|commit| format!("delete refs/cached/{commit}"));
        best_effort(
            "delete the refs of cached commits",
            self.repository.run_with_input(&["update-ref", "--stdin"], &refs),
        );
        // After a failed copy, some of these files are absent.
        _ = std::fs::remove_file(self.git_dir.join("shallow"));
        for pack in std::mem::take(&mut self.installed) {
            for kind in ["idx", "pack", "keep"] {
                _ = std::fs::remove_file(self.path(&pack, kind));
            }
        }
        self.leases.clear();
    }

    /// Adds the commit that `revision` names to the chain. The caller holds the remote's lock.
    fn store(&self, revision: &str) -> io::Result<()> {
        let commit = self.repository.commit(revision)?;
        let known = self.commits();
        if known.contains(&&commit) {
            return Ok(());
        }
        let (mut packs, mut commits, only_new) = if self.installed.len() < MAX_PACKS {
            (self.installed.clone(), Vec::new(), "--honor-pack-keep")
        } else {
            let kept = known[known.len().saturating_sub(KEPT_COMMITS - 1)..].iter().copied().cloned();
            (Vec::new(), kept.collect(), "--no-honor-pack-keep")
        };
        commits.push(commit);

        let directory = tempfile::tempdir_in(&self.git_dir)?;
        let prefix = directory.path().join("new").to_string_lossy().into_owned();
        let roots: String = commits.iter().map(|commit| format!("--shallow {commit}\n{commit}\n")).collect();
        // With no window, objects are copied as the server packed them.
        let command = ["-c", "pack.packSizeLimit=0", "pack-objects", "-q", "--revs", "--window=0"];
        let name = self
            .repository
            .run_with_input(&[&command[..], &["--delta-base-offset", only_new, &prefix]].concat(), &roots)?;
        let name = String::from_utf8_lossy(name.trim_ascii());
        let put = |kind| self.chain.put(File::open(format!("{prefix}-{name}.{kind}"))?);
        packs.push(Pack { pack: put("pack")?, index: put("idx")?, commits });
        self.chain.set_packs(packs)
    }

    fn commits(&self) -> Vec<&String> {
        self.installed.iter().flat_map(|pack| &pack.commits).collect()
    }

    /// Makes one line of text for each installed commit.
    fn lines(&self, line: impl Fn(&str) -> String) -> String {
        self.commits().into_iter().map(|commit| line(commit) + "\n").collect()
    }

    fn path(&self, pack: &Pack, kind: &str) -> PathBuf {
        self.git_dir.join(format!("objects/pack/pack-{}.{kind}", pack.pack))
    }
}
