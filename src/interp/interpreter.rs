//! What evaluations share.

use std::sync::{Arc, OnceLock};

use starlark::environment::Globals;

use super::host::Services;
use super::loading::Loaded;
use crate::label::Label;
use crate::tasks::Memo;

/// Loads each `.bzl` file once, for all threads. It costs nothing until it evaluates something.
pub(crate) struct Interpreter {
    pub(crate) services: Services,
    pub(super) bzl_globals: OnceLock<Globals>,
    pub(super) workspace_globals: OnceLock<Globals>,
    pub(super) loaded: Memo<Label, Arc<Loaded>>,
}

impl Interpreter {
    pub(crate) fn new(services: Services) -> Self {
        Self {
            services,
            bzl_globals: OnceLock::new(),
            workspace_globals: OnceLock::new(),
            loaded: Memo::default(),
        }
    }
}
