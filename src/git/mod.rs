//! What happens around `git` when a rule of `@bazel_tools` runs it.
//!
//! The rules' text may be Bazel's or ours, so this directory knows only command lines. git keeps the user's
//! settings, as under Bazel, and those that can shape a tree become recorded inputs ([`settings`]). A fetch
//! starts from the objects that the cache has of its remote ([`packs`], [`fetch`], [`submodules`]).
//! Whatever goes wrong with those objects ends in the command that the rule asked for, as it asked for it.

mod call;
mod case;
mod config;
mod fetch;
mod packs;
mod repository;
mod rule;
mod settings;
mod step;
mod submodules;

use std::ffi::OsString;
use std::io;
use std::sync::{Arc, OnceLock};

pub(crate) use self::call::{Call, Outcome};
pub(crate) use self::rule::{BuiltinRule, History};
use self::settings::Settings;
use crate::digest::Digest;
use crate::inputs::{Environment, GitSetting};
use crate::store::Store;

/// The user's git. It is asked for its settings once, and only if a tree depends on them.
pub(crate) struct Git {
    environment: Arc<Environment>,
    store: Option<Store>,
    settings: OnceLock<io::Result<Settings>>,
}

impl Git {
    pub(crate) fn new(environment: Arc<Environment>, store: Option<Store>) -> Self {
        Self { environment, store, settings: OnceLock::new() }
    }

    /// Returns the present value of a recorded input.
    pub(crate) fn value_of(&self, setting: &GitSetting) -> io::Result<Digest> {
        Ok(self.settings()?.effect(setting).digest())
    }

    fn settings(&self) -> io::Result<&Settings> {
        let loaded = self.settings.get_or_init(|| Settings::load(&self.environment.variables));
        loaded.as_ref().map_err(|error| io::Error::other(format!("cannot read git's settings: {error}")))
    }

    /// Stops git from searching above the output base for a clone. Inside such a clone, `git apply` would skip a rule's
    /// patches and still succeed.
    pub(crate) fn confine(&self, call: &mut Call) {
        let output_base = &self.environment.output_base;
        if output_base.ancestors().any(|directory| directory.join(".git").exists()) {
            let ceilings = call.variables.entry("GIT_CEILING_DIRECTORIES".into()).or_default();
            if !ceilings.is_empty() {
                ceilings.push(":");
            }
            ceilings.push(OsString::from(output_base));
        }
    }
}
