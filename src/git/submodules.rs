//! Gets submodules through the cache.
//!
//! `git submodule update` clones only what has no repository in `.git/modules` yet. So each is made there first,
//! with its one commit, and git does the rest: it reads `.gitmodules`, guards the paths and checks out.

use std::io;
use std::path::{Component, Path};

use super::call::Outcome;
use super::fetch::fetch;
use super::repository::Repository;
use super::step::Fetch;
use crate::best_effort::best_effort;
use crate::store::Store;

const ALL_REFS: [&str; 2] = ["refs/heads/*:refs/remotes/origin/*", "refs/tags/*:refs/tags/*"];

struct Submodule {
    name: String,
    path: String,
    url: String,
    commit: String,
}

/// Runs `git <words>`, which is `submodule update` with its options, one level at a time.
pub(super) fn update(store: &Store, repository: &Repository, words: &[&str], recursive: bool) -> Outcome {
    if !words.contains(&"--init") {
        return repository.run(words);
    }
    let one_level: Vec<_> = words.iter().copied().filter(|word| *word != "--recursive").collect();
    let Some(submodules) = best_effort("use the cache for submodules", list(repository)) else {
        return repository.run(words);
    };
    for submodule in &submodules {
        // git clones what could not be prepared.
        best_effort(
            format_args!("prepare the submodule {}", submodule.path),
            prepare(store, repository, submodule),
        );
    }
    let outcome = repository.run(&one_level);
    if !recursive {
        return outcome;
    }
    let update_below = |submodule: &Submodule| {
        let checkout_at = repository.checkout_at(&submodule.path);
        let has = |name| checkout_at.directory().join(name).exists();
        !(has(".git") && has(".gitmodules")) || update(store, &checkout_at, words, recursive).is_success()
    };
    // After a failure the rule's own command runs, so that the tree is what git would have left behind.
    if outcome.is_success() && submodules.iter().all(update_below) { outcome } else { repository.run(words) }
}

/// Lists the submodules that git has accepted. Fails if a name, path or URL is unusual, and so best left to git.
fn list(repository: &Repository) -> io::Result<Vec<Submodule>> {
    repository.output(&["submodule", "init"])?;
    let paths = repository.output(&["config", "-z", "--file", ".gitmodules", "--list"])?;
    let urls = repository.output(&["config", "-z", "--list"])?;
    let mut submodules = Vec::<Submodule>::new();
    for (name, path) in values(&paths, ".path") {
        let Some((_, url)) = values(&urls, ".url").filter(|(other, _)| *other == name).last() else {
            continue;
        };
        let nests = |other: &Submodule| {
            let [a, b] = [name, &other.name].map(str::to_lowercase);
            Path::new(&a).starts_with(&b) || Path::new(&b).starts_with(&a)
        };
        if !is_plain(name) || !is_plain(path) || url.starts_with('-') || submodules.iter().any(nests) {
            return Err(io::Error::other("a submodule is unusual"));
        }
        let commit = repository.output(&["rev-parse", "--verify", &format!(":0:{path}")])?;
        submodules.push(Submodule { name: name.into(), path: path.into(), url: url.into(), commit });
    }
    Ok(submodules)
}

/// Returns each name and value of `submodule.<name><suffix>` in the output of `git config -z`.
fn values<'a>(config: &'a str, suffix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
    config.split('\0').filter_map(move |entry| {
        let (key, value) = entry.split_once('\n')?;
        Some((key.strip_prefix("submodule.")?.strip_suffix(suffix)?, value))
    })
}

fn is_plain(path: &str) -> bool {
    !path.is_empty()
        && !path.contains(['\\', char::REPLACEMENT_CHARACTER])
        && Path::new(path).components().all(|part| matches!(part, Component::Normal(_)))
}

/// Makes the submodule's repository under `.git/modules`, unless it exists. A failure leaves none.
fn prepare(store: &Store, parent: &Repository, submodule: &Submodule) -> io::Result<()> {
    let git_dir = parent.git_dir()?.join("modules").join(&submodule.name);
    if git_dir.exists() {
        return Ok(());
    }
    std::fs::create_dir_all(&git_dir)?;
    let filled = fill(store, &parent.for_submodule(&git_dir), submodule);
    if filled.is_err() {
        fs_err::remove_dir_all(&git_dir)?;
    }
    filled
}

/// Initialises a submodule's repository, and fetches its commit through the cache.
fn fill(store: &Store, repository: &Repository, Submodule { url, commit, .. }: &Submodule) -> io::Result<()> {
    let format = (commit.len() == 64).then_some("--object-format=sha256");
    repository.output(&["init", "--bare"].into_iter().chain(format).collect::<Vec<_>>())?;
    repository.output(&["config", "core.bare", "false"])?;
    repository.output(&["remote", "add", "origin", url])?;
    let attempt = |depth: &[&str], refspecs: &[&str]| {
        let request = Fetch { is_shallow: !depth.is_empty(), is_partial: false, refspecs: refspecs.to_vec() };
        let run_uncached = || repository.run(&[&["fetch"], depth, &["origin"], refspecs].concat());
        fetch(store, repository, &request, commit, &run_uncached).is_success()
    };
    // Not every server gives a commit by its hash.
    if !attempt(&["--depth=1"], &[commit]) {
        attempt(&[], &ALL_REFS);
    }
    // git fetches a commit again unless a ref leads to it. This fails if the commit is not there.
    repository.output(&["update-ref", "refs/cached/wanted", commit]).map(drop)
}
