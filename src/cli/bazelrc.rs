//! `bazelrc`.

use std::os::unix::ffi::OsStrExt;

use anyhow::Context as _;
use serde_json::{Map, json};

use super::session::{FetchFlags, GOES_STALE};
use super::{Context, Exit};
use crate::config::{GENERATED, quote};
use crate::fetch::Session;
use crate::label::RepoName;
use crate::release::Feature;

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
        let (session, exit) = self.flags.fetch(context, |options| context.open_for_bazel(options))?;
        let Some(session) = session else { return Ok(exit) };
        let (mut text, mut json) = (Vec::from(HEADING), Map::new());
        let mut repos = session.repos();
        repos.retain(|repo| repo.entry().is_some() && !repo.names_the_output_base());
        for repo in repos.iter().filter(|repo| can_be_overridden(&session, &repo.name)) {
            let flag = format!("--override_repository={}=", repo.name.as_str());
            let word = quote(&[flag.as_bytes(), repo.real_path.as_os_str().as_bytes()].concat())
                .context("an rc file cannot name a cache whose path has a line break")?;
            text.extend([b"common ", &word[..], b" ", GENERATED.as_bytes(), b"\n"].concat());
            json.insert(repo.name.to_string(), repo.real_path.to_string_lossy().into());
        }
        session.close();
        context.console.print_either(&json!({ "overrides": json }), text)?;
        context.reporter.note(GOES_STALE);
        Ok(exit)
    }
}

/// Bazel 9 reads a name without `+`, such as `platforms`, as the root module's, and stops if that has none such.
fn can_be_overridden(session: &Session, name: &RepoName) -> bool {
    let means_itself =
        || session.canonical_name(&format!("@{}", name.as_str())).is_ok_and(|meant| meant == *name);
    !session.release().has(Feature::OverridesByApparentName)
        || RepoName::has_separator(name.as_str())
        || means_itself()
}
