//! `Label`.

use std::cmp::Ordering;
use std::fmt;
use std::hash::Hash;

use allocative::Allocative;
use anyhow::{Context, Result, bail};
use starlark::collections::StarlarkHasher;
use starlark::environment::{GlobalsBuilder, Methods, MethodsBuilder};
use starlark::eval::Evaluator;
use starlark::values::{
    NoSerialize, ProvidesStaticType, StarlarkValue, Value, ValueError, ValueLike, starlark_value,
};
use starlark::{methods_static, starlark_module, starlark_simple_value};

use super::repr::write_quoted;
use crate::byte_text::{readable, widen};
use crate::interp::host::LabelStyle;
use crate::interp::scope::Scope;
use crate::label::{Label, WrittenLabel};

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
pub(in crate::interp) struct LabelValue {
    #[allocative(skip)]
    pub(in crate::interp) label: Label,
    style: LabelStyle,
}

starlark_simple_value!(LabelValue);
methods_static!(METHODS = methods);

impl LabelValue {
    pub(in crate::interp) fn new(label: Label, style: LabelStyle) -> Self {
        Self { label, style }
    }

    fn root(&self) -> Result<String> {
        let repo = self.label.repo()?;
        Ok(if repo.is_main() { String::new() } else { format!("external/{}", repo.as_str()) })
    }
}

impl fmt::Display for LabelValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut quoted = String::new();
        let text = self.label.to_string();
        // Bazel leaves out the main repository here.
        write_quoted(
            &mut quoted,
            &wide(text.strip_prefix("@@").filter(|rest| rest.starts_with("//")).unwrap_or(&text)),
        );
        write!(f, "Label({quoted})")
    }
}

#[starlark_value(type = "Label")]
impl<'v> StarlarkValue<'v> for LabelValue {
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }

    fn collect_str(&self, out: &mut String) {
        out.push_str(&wide(&self.label.to_string().replacen("@@", self.style.prefix(), 1)));
    }

    fn equals(&self, other: Value<'v>) -> starlark::Result<bool> {
        Ok(other.downcast_ref::<Self>().is_some_and(|other| other.label == self.label))
    }

    fn compare(&self, other: Value<'v>) -> starlark::Result<Ordering> {
        match other.downcast_ref::<Self>() {
            Some(other) => Ok(self.label.cmp(&other.label)),
            None => ValueError::unsupported_with(self, "<", other),
        }
    }

    fn write_hash(&self, hasher: &mut StarlarkHasher) -> starlark::Result<()> {
        self.label.hash(hasher);
        Ok(())
    }
}

fn wide(text: &str) -> String {
    widen(text.as_bytes()).into_owned()
}

/// The file that holds the call of the running built-in function.
fn calling_file(eval: &Evaluator) -> Result<Label> {
    let span = eval.call_stack_top_location().context("labels can be made only by a call in a .bzl file")?;
    Ok(Label::parse_canonical(span.filename())?)
}

/// Resolves `text` as the calling file sees it.
pub(in crate::interp) fn label_from_caller(text: &str, eval: &Evaluator) -> Result<Label> {
    Scope::of(eval)?.resolve(text, &calling_file(eval)?)
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn Label<'v>(input: Value<'v>, eval: &mut Evaluator<'v, '_, '_>) -> anyhow::Result<Value<'v>> {
        match input.unpack_str() {
            Some(text) => {
                let label = label_from_caller(&readable(text), eval)?;
                Ok(eval.heap().alloc(LabelValue::new(label, Scope::of(eval)?.label_style())))
            }
            None if input.downcast_ref::<LabelValue>().is_some() => Ok(input),
            None => bail!("Label takes a string or a Label, not a {}", input.get_type()),
        }
    }
}

#[starlark_module]
fn methods(builder: &mut MethodsBuilder) {
    #[starlark(attribute)]
    fn name(this: &LabelValue) -> anyhow::Result<String> {
        Ok(wide(this.label.name()))
    }

    #[starlark(attribute)]
    fn package(this: &LabelValue) -> anyhow::Result<String> {
        Ok(wide(this.label.package()))
    }

    #[starlark(attribute)]
    fn repo_name(this: &LabelValue) -> anyhow::Result<String> {
        Ok(this.label.repo()?.as_str().to_owned())
    }

    #[starlark(attribute)]
    fn workspace_name(this: &LabelValue) -> anyhow::Result<String> {
        Ok(this.label.repo()?.as_str().to_owned())
    }

    #[starlark(attribute)]
    fn workspace_root(this: &LabelValue) -> anyhow::Result<String> {
        this.root()
    }

    #[starlark(attribute)]
    fn repo_root(this: &LabelValue) -> anyhow::Result<String> {
        this.root()
    }

    fn same_package_label(this: &LabelValue, target_name: &str) -> anyhow::Result<LabelValue> {
        Ok(LabelValue::new(this.label.sibling(&readable(target_name))?, this.style))
    }

    fn relative(
        this: &LabelValue,
        #[starlark(require = pos)] name: &str,
        eval: &mut Evaluator,
    ) -> anyhow::Result<LabelValue> {
        let (scope, caller) = (Scope::of(eval)?, calling_file(eval)?);
        let lookup = |apparent: &str| scope.map(caller.repo()?, apparent);
        Ok(LabelValue::new(WrittenLabel::parse(&readable(name))?.resolve(&this.label, lookup)?, this.style))
    }
}
