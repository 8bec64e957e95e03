//! `ctx.os`, and the other fields of a context whose use is recorded.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use allocative::Allocative;
use starlark::environment::{Methods, MethodsBuilder};
use starlark::values::dict::AllocDict;
use starlark::values::{Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, starlark_value};
use starlark::{methods_static, starlark_module, starlark_simple_value};

use super::path::PathValue;
use crate::byte_text::widen;
use crate::inputs::{Environment, Input, Platform, Recorder};

/// Fields are read without an evaluator, so this value carries what they need.
#[derive(Clone, Debug, ProvidesStaticType, NoSerialize, Allocative)]
#[allocative(skip)]
pub(super) struct Os {
    pub(super) environment: Arc<Environment>,
    pub(super) recorder: Arc<Recorder>,
}

starlark_simple_value!(Os);
display_as!(Os, "<repository_os>");
methods_static!(METHODS = methods);

impl Os {
    pub(super) fn workspace_root(&self) -> PathValue {
        self.recorder.record(Input::WorkspaceRoot, self.environment.workspace_digest());
        PathValue(self.environment.workspace.clone())
    }

    fn platform(&self) -> &Platform {
        self.recorder.record(Input::Platform, self.environment.platform.digest());
        &self.environment.platform
    }
}

#[starlark_value(type = "repository_os")]
impl<'v> StarlarkValue<'v> for Os {
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }
}

#[starlark_module]
fn methods(builder: &mut MethodsBuilder) {
    #[starlark(attribute)]
    fn name(this: &Os) -> anyhow::Result<String> {
        Ok(this.platform().os.clone())
    }

    #[starlark(attribute)]
    fn arch(this: &Os) -> anyhow::Result<String> {
        Ok(this.platform().arch.clone())
    }

    #[starlark(attribute)]
    fn environ<'v>(this: &Os, heap: Heap<'v>) -> anyhow::Result<Value<'v>> {
        let text = |text: &std::ffi::OsString| heap.alloc(&*widen(text.as_bytes()));
        Ok(heap.alloc(AllocDict(
            this.environment.variables.iter().map(|(name, value)| (text(name), text(value))),
        )))
    }
}
