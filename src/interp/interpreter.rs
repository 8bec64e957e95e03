//! What evaluations share.

use std::sync::{Arc, OnceLock};

use starlark::environment::Globals;

use super::host::Services;
use super::loading::Loaded;
use crate::label::Label;
use crate::tasks::Memo;
use crate::tasks::Span;

/// Loads each `.bzl` file once, for all threads. It costs nothing until it evaluates something.
pub(crate) struct Interpreter {
    pub(crate) services: Services,
    pub(super) bzl_globals: OnceLock<Globals>,
    pub(super) workspace_globals: OnceLock<Globals>,
    pub(super) loaded: Memo<Label, Arc<Loaded>>,
}

impl Interpreter {
    /// When each `.bzl` file was loaded.
    pub(crate) fn load_spans(&self) -> impl Iterator<Item = Span> {
        self.loaded.spans().into_iter().map(|(span, _)| span)
    }

    pub(crate) fn new(services: Services) -> Self {
        Self {
            services,
            bzl_globals: OnceLock::new(),
            workspace_globals: OnceLock::new(),
            loaded: Memo::default(),
        }
    }
}
