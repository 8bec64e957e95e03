//! `ctx.os`, and the other fields of a context whose use is recorded.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use allocative::Allocative;
use starlark::environment::{Methods, MethodsBuilder};
use starlark::values::dict::AllocDict;
use starlark::values::{Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, starlark_value};
use starlark::{methods_static, starlark_module, starlark_simple_value};

use super::observer::Observer;
use super::path::PathValue;
use crate::byte_text::widen;
use crate::inputs::{Input, Platform};

#[derive(Clone, Debug, ProvidesStaticType, NoSerialize, Allocative)]
#[allocative(skip)]
pub(super) struct Os(pub(super) Arc<Observer>);

starlark_simple_value!(Os);
display_as!(Os, "<repository_os>");
methods_static!(METHODS = methods);

impl Os {
    pub(super) fn workspace_root(&self) -> PathValue {
        self.0.tie_to_workspace();
        PathValue::new(self.0.environment.workspace.clone(), &self.0)
    }

    fn platform(&self) -> &Platform {
        self.0.recorder.record(Input::Platform, self.0.environment.platform.digest());
        &self.0.environment.platform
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
        this.0.note_private_input(|| "os.environ".to_owned());
        let text = |text: &std::ffi::OsString| heap.alloc(&*widen(text.as_bytes()));
        Ok(heap.alloc(AllocDict(
            this.0.environment.variables.iter().map(|(name, value)| (text(name), text(value))),
        )))
    }
}
