//! One run of a rule of `@bazel_tools`: what its programs depend on, and which of them the cache can help.

use std::cell::RefCell;

use super::call::{Call, Outcome, Runner};
use super::repository::Repository;
use super::step::{self, CommandLine, Step};
use super::{Git, case, fetch, settings, submodules};
use crate::inputs::{GitSetting, Input, Recorder};

/// Whether a rule can see more of a clone than the files of its commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum History {
    Unseen,
    /// The rule runs commands of the user's, which may call `git describe`. So it gets a clone without cached packs.
    Visible,
}

pub(crate) struct BuiltinRule {
    history: History,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    /// The commit, by the name that the rule first asked for. A later attempt fetches all branches to get it.
    wanted: Option<String>,
    nondeterminism: Option<String>,
    lacks_submodules: bool,
}

impl BuiltinRule {
    pub(crate) fn new(history: History) -> Self {
        Self { history, state: RefCell::default() }
    }

    /// Returns the reason why the tree must not be shared, whatever the rule says.
    pub(crate) fn nondeterminism(&self) -> Option<String> {
        let state = self.state.borrow();
        // Bazel's rule ignores a failure of `git submodule update`.
        let failure = state.lacks_submodules.then(|| "git could not get a submodule".to_owned());
        failure.or_else(|| state.nondeterminism.clone())
    }

    /// Runs `call`, with the cache's help where it can, and records the settings of git that the result depends on.
    pub(crate) fn execute(&self, git: &Git, recorder: &Recorder, call: &Call, run: Runner) -> Outcome {
        let record = |setting| self.record(git, recorder, setting);
        if step::may_apply_patches(call) {
            record(GitSetting::Checkout);
            record(GitSetting::Apply);
        }
        let Some(line) = CommandLine::of(call) else { return run(call) };
        let repository = Repository::of(call, line.settings, run);
        let store = if self.history == History::Unseen { git.store.as_ref() } else { None };
        let outcome = match (line.step(), store) {
            (Step::Fetch(request), Some(store)) => {
                let wanted = self.wanted(&request.refspecs);
                return fetch::fetch(store, &repository, &request, &wanted, &|| run(call));
            }
            (Step::Fetch(_) | Step::Other, _) => return run(call),
            (Step::Reset, _) => run(call),
            (Step::UpdateSubmodules { recursive }, store) => {
                record(GitSetting::Submodules);
                let through = |store| submodules::update(store, &repository, &line.words, recursive);
                let outcome = store.map_or_else(|| run(call), through);
                self.state.borrow_mut().lacks_submodules = !outcome.is_success();
                outcome
            }
        };
        record(GitSetting::Checkout);
        if let Some(name) = case::merged_name(&repository) {
            self.note_nondeterminism(format!(
                "this file system ignores case, and the commit spells {name:?} in two ways"
            ));
        }
        let mut filters = git.settings().map(settings::Settings::filters).unwrap_or_default();
        filters.extend(self.filters_of(&repository));
        filters.into_iter().map(GitSetting::Filter).for_each(record);
        outcome
    }

    /// Returns the local name of the commit that the rule's first fetch asked for.
    fn wanted(&self, refspecs: &[&str]) -> String {
        let local_name = || refspecs[0].rsplit(':').next().unwrap_or_default().to_owned();
        self.state.borrow_mut().wanted.get_or_insert_with(local_name).clone()
    }

    fn record(&self, git: &Git, recorder: &Recorder, setting: GitSetting) {
        let effect = match git.settings() {
            Ok(settings) => settings.effect(&setting),
            Err(error) => return self.note_nondeterminism(error.to_string()),
        };
        recorder.record(Input::Git(setting), effect.digest());
        if effect.is_conditional {
            recorder.record(Input::OutputBase, git.environment.output_base_digest());
        }
        if let Some(reason) = effect.nondeterminism {
            self.note_nondeterminism(reason);
        }
    }

    /// Returns the filters that the attributes in a checkout and its submodules name.
    fn filters_of(&self, repository: &Repository) -> Vec<String> {
        const NO_MATCH: i32 = 1;
        let options = ["--cached", "--recurse-submodules", "--no-color", "-ahF", "filter="];
        let found = repository.run(&[&["grep"], &options[..], &["--", "*.gitattributes"]].concat());
        if !found.is_success() && found.code != NO_MATCH {
            self.note_nondeterminism("git cannot tell which filters the tree uses".into());
        }
        settings::filters_in(&String::from_utf8_lossy(&found.outputs[0])).collect()
    }

    fn note_nondeterminism(&self, reason: String) {
        self.state.borrow_mut().nondeterminism.get_or_insert(reason);
    }
}
