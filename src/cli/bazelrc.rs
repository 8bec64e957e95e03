//! `bazelrc`.

use std::os::unix::ffi::OsStrExt;

use anyhow::Context as _;
use serde_json::{Map, json};

use super::session::FetchFlags;
use super::{Context, Exit};
use crate::config::{GENERATED, Options, quote};

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Bazelrc {
    #[command(flatten)]
    flags: FetchFlags,
}

const EXAMPLES: &str = "\
The lines go stale when a dependency changes or the cache evicts a tree, so run this before each build.

Examples:
  repofetch bazelrc > /tmp/repos.bazelrc && bazel --bazelrc=/tmp/repos.bazelrc build //...
  repofetch bazelrc @llvm @boost";

const HEADING: &str = "\
# Bazel uses these trees without checking them. They go stale when a dependency changes or the cache
# evicts one; running `repofetch bazelrc` again mends that.
";

impl Bazelrc {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let (session, exit) = self.flags.fetch(context, Options::for_bazel)?;
        let Some(session) = session else { return Ok(exit) };
        let (mut text, mut json) = (Vec::from(HEADING), Map::new());
        for repo in
            session.close().iter().filter(|repo| repo.entry().is_some() && !repo.names_the_output_base())
        {
            let flag = format!("--override_repository={}=", repo.name.as_str());
            let word = quote(&[flag.as_bytes(), repo.real_path.as_os_str().as_bytes()].concat())
                .context("an rc file cannot name a cache whose path has a line break")?;
            text.extend([b"common ", &word[..], b" ", GENERATED.as_bytes(), b"\n"].concat());
            json.insert(repo.name.to_string(), repo.real_path.to_string_lossy().into());
        }
        context.console.print_either(&json!({ "overrides": json }), text)?;
        Ok(exit)
    }
}
