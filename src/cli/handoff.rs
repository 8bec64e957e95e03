//! `vendor` and `bazelrc`, which hand trees to Bazel.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::Context as _;
use serde_json::{Map, json};

use super::session::{KeepGoing, Repos};
use super::workspace_flags::WorkspaceFlags;
use super::{Context, Exit, Usage, rc};
use crate::fetch::{Leftovers, Remark};

#[derive(clap::Args)]
#[command(after_help = VENDOR_EXAMPLES)]
pub(super) struct Vendor {
    /// The folder to write
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    repos: Repos,
    #[command(flatten)]
    keep_going: KeepGoing,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const VENDOR_EXAMPLES: &str = "\
Bazel uses these trees without checking them, so run this again when a dependency changes.

Examples:
  repofetch vendor third_party/vendor && bazel build --vendor_dir=third_party/vendor //...
  repofetch vendor third_party/vendor @zlib";

impl Vendor {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        if self.folder.as_os_str().as_bytes().starts_with(b"@") {
            return Err(Usage::error("the folder comes first, as in `repofetch vendor DIR @zlib`"));
        }
        let (names, folder, plan) =
            (self.repos.names(), context.places.resolve(&self.folder), self.keep_going.plan());
        let session = context.open(self.workspace.options(&context.places)?)?;
        let exit = context.fetch(&session, session.select(&names)?, plan)?.exit;
        if exit != Exit::Success && !plan.keep_going {
            return Ok(exit);
        }
        let leftovers =
            if names.is_empty() && exit == Exit::Success { Leftovers::Remove } else { Leftovers::Keep };
        let vendored = session.vendor(&folder, leftovers)?;
        let left_out =
            vendored.left_out.iter().map(|Remark { name, reason }| format!("Left out {name}: {reason}\n"));
        let summary = format!(
            "{}: {} written, {} unchanged, {} removed. Run this again when a dependency changes.\n",
            folder.display(),
            vendored.written.len(),
            vendored.unchanged.len(),
            vendored.removed.len(),
        );
        context.console.print_either(&vendored, left_out.chain([summary]).collect::<String>())?;
        session.close();
        Ok(exit)
    }
}

#[derive(clap::Args)]
#[command(after_help = BAZELRC_EXAMPLES)]
pub(super) struct Bazelrc {
    #[command(flatten)]
    repos: Repos,
    #[command(flatten)]
    keep_going: KeepGoing,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const BAZELRC_EXAMPLES: &str = "\
The lines go stale when a dependency changes or the cache evicts a tree, so run this before each build.

Examples:
  repofetch bazelrc > /tmp/repos.bazelrc && bazel --bazelrc=/tmp/repos.bazelrc build //...
  repofetch bazelrc @llvm @boost";

const BAZELRC_HEADING: &str = "\
# Bazel uses these trees without checking them. They go stale when a dependency changes or the cache
# evicts one; running `repofetch bazelrc` again mends that.
";

impl Bazelrc {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let plan = self.keep_going.plan();
        let session = context.open(self.workspace.options(&context.places)?)?;
        let exit = context.fetch(&session, session.select(&self.repos.names())?, plan)?.exit;
        if exit != Exit::Success && !plan.keep_going {
            return Ok(exit);
        }
        let (mut text, mut json) = (Vec::from(BAZELRC_HEADING), Map::new());
        for repo in
            session.close().iter().filter(|repo| repo.entry().is_some() && !repo.names_the_output_base())
        {
            let flag = format!("--override_repository={}=", repo.name.as_str());
            let word = rc::quote(&[flag.as_bytes(), repo.real_path.as_os_str().as_bytes()].concat())
                .context("an rc file cannot name a cache whose path has a line break")?;
            text.extend([b"common ", &word[..], b" ", rc::GENERATED.as_bytes(), b"\n"].concat());
            json.insert(repo.name.to_string(), repo.real_path.to_string_lossy().into());
        }
        context.console.print_either(&json!({ "overrides": json }), text)?;
        Ok(exit)
    }
}
