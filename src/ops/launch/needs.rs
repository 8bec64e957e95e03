//! What a command needs: the workspace's list, and the one that the launcher has learnt from earlier commands.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;

use super::Launch;
use crate::best_effort::best_effort;
use crate::config::{BazelFlags, Options};
use crate::digest::{Digest, Fingerprint};
use crate::gate::{Kind, MayCache, Subject};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::net::Network;
use crate::ops::select::{RepoList, Targets};
use crate::remote::Remote;
use crate::report::Reporter;
use crate::store::Store;

/// A job that computes its targets has other ones each time. With so many sections, a learnt list starts afresh.
const MAX_SECTIONS: usize = 64;

/// A build waits no longer for the team's list.
const TEAM_LIST_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Needs {
    pub(super) targets: Targets,
    /// The learnt lists of all checkouts of a project are under this key, for one platform and one set of configs.
    key: Digest,
    /// The part of `repofetch.repos` that the command takes, and the repositories that it names itself.
    pub(super) listed: RepoList,
    /// The part of the learnt list that it takes.
    pub(super) learnt: RepoList,
}

impl Needs {
    pub(crate) fn of(launch: &Launch, options: &Options) -> Result<Self> {
        let (targets, key) = (targets_of(launch, options), key_of(launch, options));
        let mut listed = RepoList::read(&options.workspace)?.map(|list| list.for_targets(&targets));
        listed.iter_mut().for_each(|list| list.extend(launch.line.named_repos()));
        let learnt = local_store(options).and_then(|store| store.needs(&key)).unwrap_or_default();
        let learnt = RepoList::parse(&learnt).for_targets(&targets);
        Ok(Self { targets, key, listed: listed.unwrap_or_default(), learnt })
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &str> {
        self.listed.entries().chain(self.learnt.entries())
    }

    /// Stands for the command's targets, and for all else that chooses what it needs.
    pub(crate) fn command_digest(&self) -> Digest {
        let mut digest = Fingerprint::new("command");
        digest
            .field(self.key.0)
            .field(self.targets.words().join(" "))
            .field(digest_of(self.listed.entries()).0);
        digest.finish()
    }

    /// Adds what the team has learnt, if the remote cache tells that soon.
    pub(super) fn ask_team(&mut self, options: &Options) {
        if options.remote.is_none() || self.targets.is_empty() {
            return;
        }
        let (answer, answered) = mpsc::channel();
        let (options, key) = (options.clone(), self.key);
        let ask = move || answer.send(remote(&options).and_then(|remote| remote.needs(key)));
        best_effort("ask for the team's list", std::thread::Builder::new().spawn(ask));
        if let Ok(Some(list)) = answered.recv_timeout(TEAM_LIST_TIMEOUT) {
            self.learnt
                .extend(RepoList::parse(&list).for_targets(&self.targets).entries().map(str::to_owned));
        }
    }

    /// Notes that the command used these repositories, and did without those.
    pub(super) fn learn(&self, used: &[RepoName], unused: &[RepoName], options: &Options) -> Result<()> {
        let updated = |old: Option<String>| {
            let old = RepoList::parse(&old.unwrap_or_default());
            let mut list = if old.section_count() < MAX_SECTIONS { old.clone() } else { RepoList::default() };
            list.remove(&self.targets, unused);
            if !used.is_empty() {
                list.add_to_section(&self.targets, used, &[]);
            }
            (list != old).then(|| list.to_text())
        };
        if self.targets.is_empty() || used.is_empty() && unused.is_empty() {
            return Ok(());
        }
        if let Some(store) = local_store(options)
            && let Some(list) = updated(store.needs(&self.key))
        {
            store.save_needs(&self.key, &list)?;
        }
        let permit = options.gate().judge(Subject::Shared(Kind::Tree)).ok().and_then(MayCache::upload);
        if let Some(permit) = permit
            && let Some(remote) = remote(options)
            && let Some(list) = updated(remote.needs(self.key))
        {
            remote.upload_needs(permit, self.key, list);
        }
        Ok(())
    }
}

/// The package of the current directory, from which relative patterns count.
pub(crate) fn current_package(workspace: &Path) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    here.strip_prefix(workspace).map(|package| package.to_string_lossy().into_owned()).unwrap_or_default()
}

pub(super) fn digest_of<'a>(entries: impl Iterator<Item = &'a str>) -> Digest {
    let mut digest = Fingerprint::new("list");
    entries.for_each(|entry| _ = digest.field(entry));
    digest.finish()
}

/// Whatever is wrong with it is told when trees are asked for.
fn remote(options: &Options) -> Option<Remote> {
    let network = Network::new(options.network.clone(), Reporter::silent(), Interrupt::default()).ok()?;
    Remote::new(options.remote.clone()?, Arc::new(network), None, Reporter::silent(), Interrupt::default())
        .ok()
}

fn local_store(options: &Options) -> Option<Store> {
    let root = options.repository_cache.clone()?;
    Some(Store::open(root, options.cache_limits.clone(), Reporter::silent(), Interrupt::default()))
}

fn targets_of(launch: &Launch, options: &Options) -> Targets {
    let (here, operands) = (current_package(&options.workspace), launch.line.operands());
    let operands = operands.iter().map(String::as_str);
    if launch.line.is_query() {
        return Targets::in_queries(operands, &here);
    }
    let file = options
        .bazel
        .flags
        .last("target_pattern_file")
        .and_then(|path| crate::text::read(path.as_ref()).ok());
    let in_file =
        file.iter().flat_map(|text| text.lines()).filter_map(|line| line.split('#').next().map(str::trim));
    Targets::parse(operands.chain(in_file), &here)
}

/// Checkouts have other paths, so a project is known by its module's name. Two that share one only get poorer hints.
fn key_of(launch: &Launch, options: &Options) -> Digest {
    let module = crate::text::read(&options.workspace.join("MODULE.bazel")).unwrap_or_default();
    let call = module.split_once("module(").and_then(|(_, rest)| rest.split(')').next());
    let name = call.and_then(|call| call.split_once("name")?.1.split(['"', '\'']).nth(1));
    let mut key = Fingerprint::new("needs");
    key.field(name.unwrap_or_default())
        .field(options.platform.digest().0)
        .field([u8::from(launch.line.is_query())]);
    key.field(options.resolution.release.numbers()[0].to_le_bytes());
    for config in BazelFlags::of_command_line(&launch.line.words).values("config") {
        key.field(config.as_encoded_bytes());
    }
    key.finish()
}
