//! `ctx.os`, and the other fields of a context whose use is recorded.

use std::cell::RefCell;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use allocative::Allocative;
use starlark::environment::{Methods, MethodsBuilder};
use starlark::eval::Evaluator;
use starlark::values::dict::AllocDict;
use starlark::values::{Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, starlark_value};
use starlark::{methods_static, starlark_module, starlark_simple_value};

use super::observer::Observer;
use super::path::PathValue;
use super::run::Context;
use crate::byte_text::{readable, to_os_string, widen};
use crate::inputs::{Input, Platform};
use crate::interp::definitions::Definitions;
use crate::interp::lang::adapters::ENVIRON_BY_NAME;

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

    fn get_attr(&self, name: &str, heap: Heap<'v>) -> Option<Value<'v>> {
        (name == ENVIRON_BY_NAME).then(|| heap.alloc(EnvironByName))
    }
}

/// What `os.environ` is in `os.environ.get`. Unlike the whole dict, it tells which variables an extension has seen.
#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct EnvironByName;

starlark_simple_value!(EnvironByName);
display_as!(EnvironByName, "<os.environ>");
methods_static!(ENVIRON_METHODS = environ_methods);

#[starlark_value(type = "environ")]
impl<'v> StarlarkValue<'v> for EnvironByName {
    fn get_methods() -> Option<&'static Methods> {
        Some(ENVIRON_METHODS.methods())
    }
}

#[starlark_module]
fn environ_methods(builder: &mut MethodsBuilder) {
    fn get<'v>(
        #[starlark(this)] _this: Value<'v>,
        #[starlark(require = pos)] key: Value<'v>,
        default: Option<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Value<'v>> {
        let (context, default) = (Context::of(eval)?, default.unwrap_or_else(Value::new_none));
        let Some(name) = key.unpack_str() else { return Ok(default) };
        let value = context.services().environment.variables.get(&to_os_string(name));
        if value.is_some_and(|value| !value.is_empty()) {
            context.observer().note_private_input(|| format!("the variable {}", readable(name)));
        } else if context.scope.activity::<RefCell<Definitions>>().is_some() {
            // Whoever has set it must not get this result. A rule's tree is the same with any credentials.
            context.observer().note_implied_variable(&readable(name));
        }
        Ok(value.map_or(default, |value| eval.heap().alloc(&*widen(value.as_bytes()))))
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
