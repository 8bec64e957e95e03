//! The values that `use_extension` and `use_repo_rule` return.

use allocative::Allocative;
use anyhow::anyhow;
use starlark::eval::{Arguments, Evaluator};
use starlark::starlark_simple_value;
use starlark::values::{Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, starlark_value};

use super::builder::Builder;
use super::data::{Tag, UsageKind};
use crate::interp::attributes;
use crate::interp::attributes::AttrValue;
use crate::interp::traceback::call_site;

#[derive(Clone, Copy, Debug, ProvidesStaticType, NoSerialize, Allocative)]
pub(super) struct ExtensionProxy {
    /// `None` for a dev dependency that does not count.
    pub(super) usage: Option<usize>,
    pub(super) is_dev: bool,
}

starlark_simple_value!(ExtensionProxy);
display_as!(ExtensionProxy, "<module_extension_proxy>");

#[starlark_value(type = "module_extension_proxy")]
impl<'v> StarlarkValue<'v> for ExtensionProxy {
    fn get_attr(&self, class: &str, heap: Heap<'v>) -> Option<Value<'v>> {
        Some(heap.alloc(TagFunction { proxy: *self, class: class.to_owned() }))
    }

    fn export_as(&self, name: &str, eval: &mut Evaluator<'v, '_, '_>) -> starlark::Result<()> {
        if let Some(usage) = self.usage
            && let UsageKind::Isolated(variable) = &mut Builder::of(eval)?.file.usages[usage].kind
            && variable.is_empty()
        {
            variable.push_str(name);
        }
        Ok(())
    }
}

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct TagFunction {
    proxy: ExtensionProxy,
    class: String,
}

starlark_simple_value!(TagFunction);
display_as!(TagFunction, "<tag_callable>");

#[starlark_value(type = "tag_callable")]
impl<'v> StarlarkValue<'v> for TagFunction {
    fn invoke(
        &self,
        _: Value<'v>,
        args: &Arguments<'v, '_>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        if let Some(usage) = self.proxy.usage {
            let attributes = attributes::from_call(args, eval.heap())?;
            let tag = Tag {
                class: self.class.clone(),
                attributes,
                is_dev: self.proxy.is_dev,
                location: call_site(eval),
            };
            Builder::of(eval)?.file.usages[usage].tags.push(tag);
        }
        Ok(Value::new_none())
    }
}

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
pub(super) struct RuleProxy {
    pub(super) usage: usize,
}

starlark_simple_value!(RuleProxy);
display_as!(RuleProxy, "<repo_rule_proxy>");

#[starlark_value(type = "repo_rule_proxy")]
impl<'v> StarlarkValue<'v> for RuleProxy {
    fn invoke(
        &self,
        _: Value<'v>,
        args: &Arguments<'v, '_>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        let mut attributes = attributes::from_call(args, eval.heap())?;
        let Some(AttrValue::Text(name)) = attributes.shift_remove("name") else {
            return Err(anyhow!("a repository needs a name, which must be a string").into());
        };
        let is_dev = attributes.shift_remove("dev_dependency") == Some(AttrValue::Bool(true));
        let (mut builder, name, location) = (Builder::of(eval)?, name.to_string(), call_site(eval));
        if builder.counts(is_dev) {
            builder.import(self.usage, &name, &name, location.clone())?;
            builder.file.usages[self.usage].tags.push(Tag { class: name, attributes, is_dev, location });
        }
        Ok(Value::new_none())
    }
}
