//! Tells which Bazel and which directories are in use, and whatever would keep Bazel from taking our trees.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::prewarm::{Wanted, prewarm};
use crate::bazel::{self, BazelCaches, Obstacle, Trial};
use crate::config::Options;
use crate::installation::Installation;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::tree::without_links;

pub(crate) struct Diagnosis {
    /// This is `None` if no Bazel was found.
    pub(crate) trial: Option<Trial>,
    pub(crate) contents_cache: Option<PathBuf>,
    /// Each of these keeps Bazel from taking any tree.
    pub(crate) problems: Vec<String>,
    /// Each of these may cost some trees.
    pub(crate) cautions: Vec<String>,
}

pub(crate) fn diagnose(options: &Options, interrupt: &Interrupt) -> Result<Diagnosis> {
    let mut diagnosis = Diagnosis {
        trial: None,
        contents_cache: None,
        problems: problems(options),
        cautions: cautions(options),
    };
    match &options.bazel.target.installation {
        Ok(bazel) => diagnosis.examine(bazel, options, interrupt),
        Err(reason) => diagnosis.problems.push(reason.clone()),
    }
    interrupt.check()?;
    Ok(diagnosis)
}

impl Diagnosis {
    fn examine(&mut self, bazel: &Installation, options: &Options, interrupt: &Interrupt) {
        let hand_over = |options: &Options| {
            let wanted = Wanted::Named(vec!["@probe".to_owned(), "@plain".to_owned()]);
            let (warmed, handed) = prewarm(options, &wanted, &Reporter::silent(), interrupt)?;
            if let Some((_, error)) = warmed.failures.into_iter().next() {
                return Err(error);
            }
            match handed.deliveries?.into_values().find_map(|delivery| match delivery.result {
                Ok(_) | Err(Obstacle::Local) => None,
                Err(obstacle) => Some(obstacle),
            }) {
                Some(obstacle) => bail!(obstacle),
                None => Ok(()),
            }
        };
        self.trial = Some(bazel::trial(bazel, options, interrupt, hand_over));
        self.problems.extend(bazel::obstacles_in_flags(bazel, options).iter().map(ToString::to_string));
        if let Ok(caches) = BazelCaches::new(bazel, options, None) {
            self.contents_cache = caches.contents_cache().map(Path::to_owned);
            self.problems.extend(caches.contents_in_workspace.iter().map(|path| {
                format!(
                    "Bazel refuses a contents cache in the workspace, as {} is; set --repo_contents_cache",
                    path.display()
                )
            }));
        }
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.problems.is_empty() && self.trial.as_ref().is_some_and(|trial| trial.takes_trees)
    }
}

fn problems(options: &Options) -> Vec<String> {
    let mut problems = Vec::new();
    if !options.bazel.hands_over {
        problems.push(Obstacle::TurnedOff.to_string());
    }
    if options.repository_cache.is_none() {
        problems.push("there is no cache, since --repository_cache is empty".to_owned());
    }
    if options.bazel.output_base.is_none() {
        problems.push(Obstacle::NoOutputBase.to_string());
    }
    problems
}

fn cautions(options: &Options) -> Vec<String> {
    let mut cautions = Vec::new();
    if let Some(wrapper) = &options.bazel.target.wrapper {
        cautions.push(format!(
            "Bazelisk runs {} in Bazel's place. `prewarm` does not see the flags and variables that it adds, so \
             prefer `repofetch bazel`",
            wrapper.display()
        ));
    }
    // The link leads to `<output base>/execroot/<workspace name>/bazel-out`.
    let link = std::fs::read_link(options.workspace.join("bazel-out")).ok();
    let used = link.as_deref().and_then(|target| target.ancestors().nth(3)).filter(|base| base.is_dir());
    if let (Some(used), Some(expected)) = (used, &options.bazel.output_base)
        && without_links(used) != without_links(expected)
    {
        cautions.push(format!(
            "the last build used another output base, {}. If builds always do, pass that as --bazel_output_base",
            used.display()
        ));
    }
    if options.bazel.uses_remote_contents_cache() {
        cautions.push(
            "Bazel's remote repo contents cache is on, so `repofetch bazel` leaves all fetching to Bazel"
                .to_owned(),
        );
    }
    let harmless = options.bazel.ignored_flags().into_iter().filter(|flag| !flag.can_change_a_tree());
    cautions.extend(harmless.map(|flag| flag.warning()));
    cautions
}
