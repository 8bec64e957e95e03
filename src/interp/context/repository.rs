//! `repository_ctx`, and one run of a repository rule.

use std::sync::Arc;

use allocative::Allocative;
use anyhow::{Context as _, Result, bail};
use starlark::collections::SmallMap;
use starlark::environment::{Methods, MethodsBuilder, Module};
use starlark::values::none::NoneOr;
use starlark::values::{
    FrozenValue, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, UnpackValue, Value, ValueLike,
    starlark_value,
};
use starlark::{methods_static, starlark_module, starlark_simple_value};

use super::files;
use super::os::Os;
use super::path::PathValue;
use super::run::{Run, Site, Trace};
use super::shared;
use crate::archive::Form;
use crate::byte_text::narrow;
use crate::gate::Promise;
use crate::interp::attributes;
use crate::interp::attributes::{AttrValue, Attributes};
use crate::interp::definitions::Symbol;
use crate::interp::host::Host;
use crate::interp::interpreter::Interpreter;
use crate::interp::rule_api::RepoRule;
use crate::interp::scope::Scope;
use crate::label::RepoName;
use crate::redact::redact;

pub(crate) struct RuleCall<'a> {
    pub(crate) name: &'a RepoName,
    /// The name that the rule was called with.
    pub(crate) original_name: &'a str,
    pub(crate) rule: &'a Symbol,
    /// Every declared attribute, with labels resolved.
    pub(crate) attributes: &'a Attributes,
    pub(crate) site: Site,
    /// `Sealed` if the tree is likely to be published.
    pub(crate) form: Form,
}

/// What a rule says of its tree.
#[derive(Clone, Debug)]
enum Sharing {
    Reproducible,
    /// With the changes to its attributes that would make it so, if it names any.
    NotReproducible(Attributes),
}

impl Interpreter {
    pub(crate) fn run_rule(&self, host: &dyn Host, call: RuleCall) -> Result<Trace> {
        let rule = self.symbol(host, call.rule)?;
        let mut run = Run::new(call.name.to_string(), call.site, call.form, &self.services);
        run.builtin_rule = super::git::builtin_rule(call.rule, call.attributes);
        let scope =
            Scope { services: &self.services, host, recorder: &run.observer.recorder, activities: &[&run] };
        for value in call.attributes.values() {
            value.each_text(&mut |text| run.observer.scan_for_workspace_path(&narrow(text.as_wide())));
        }
        if run.builtin_rule.is_some() {
            let commands = ["patch_cmds", "patch_tool"].iter().filter_map(|name| call.attributes.get(*name));
            for commands in commands {
                commands.each_text(&mut |command| {
                    if !["", "patch"].contains(&command.as_wide()) {
                        run.observer.note_user_command(command.as_wide());
                    }
                });
            }
        }
        let sharing = Module::with_temp_heap(|module| {
            let rule = RepoRule::from_value(module.heap().access_owned_frozen_value(&rule));
            let rule = rule.with_context(|| format!("{} is no repository rule", call.rule))?;
            let mut attributes = call.attributes.clone();
            attributes.insert("name".to_owned(), call.name.as_str().into());
            let frozen = module.frozen_heap();
            let context = module.heap().alloc(RepositoryContext {
                name: call.name.as_str().to_owned(),
                original_name: call.original_name.to_owned(),
                attr: frozen.alloc(attributes::to_struct(&attributes, frozen, self.services.label_style)),
                os: Os(Arc::clone(&run.observer)),
            });
            let result = shared::call(rule.implementation, context, &mut scope.evaluator(&module)?)?;
            sharing(result, &attributes, module.heap())
        })?;
        Ok(run.trace(match sharing {
            Sharing::Reproducible => Promise::Reproducible,
            Sharing::NotReproducible(changes) if changes.is_empty() => Promise::None,
            Sharing::NotReproducible(changes) => {
                let changes = Vec::from_iter(changes.iter().map(|(name, value)| format!("{name} = {value}")));
                Promise::Needs(redact(&changes.join(", ")))
            }
        }))
    }
}

/// Reads what the implementation returned. Of the attributes that it names, only changes are kept.
fn sharing<'v>(result: Value<'v>, given: &Attributes, heap: Heap<'v>) -> Result<Sharing> {
    let mut wanted = if let Some(RepoMetadata(sharing)) = result.downcast_ref() {
        let Sharing::NotReproducible(wanted) = sharing else { return Ok(Sharing::Reproducible) };
        wanted.clone()
    } else if let Some(dict) = SmallMap::unpack_value_opt(result) {
        suggestions(dict, heap)
    } else if result.is_none() {
        Attributes::new()
    } else {
        bail!("a repository rule must return None, a dict or repo_metadata(), not a {}", result.get_type());
    };
    wanted.retain(|name, value| name != "name" && given.get(name) != Some(value));
    Ok(Sharing::NotReproducible(wanted))
}

/// They are only advice, so a value that no attribute can hold is passed over.
fn suggestions<'v>(dict: SmallMap<&str, Value<'v>>, heap: Heap<'v>) -> Attributes {
    let entry =
        |(name, value): (&str, _)| Some((name.to_owned(), AttrValue::from_starlark(value, heap).ok()?));
    dict.into_iter().filter_map(entry).collect()
}

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct RepoMetadata(#[allocative(skip)] Sharing);

starlark_simple_value!(RepoMetadata);
display_as!(RepoMetadata, "<repo_metadata>");

#[starlark_value(type = "repo_metadata")]
impl<'v> StarlarkValue<'v> for RepoMetadata {}

type Changes<'v> = NoneOr<SmallMap<&'v str, Value<'v>>>;

fn metadata<'v>(reproducible: bool, changes: Changes<'v>, heap: Heap<'v>) -> Result<RepoMetadata> {
    let changes = changes.into_option().unwrap_or_default();
    if reproducible && !changes.is_empty() {
        bail!("attrs_for_reproducibility can be given only when reproducible is False");
    }
    Ok(RepoMetadata(if reproducible {
        Sharing::Reproducible
    } else {
        Sharing::NotReproducible(suggestions(changes, heap))
    }))
}

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct RepositoryContext {
    name: String,
    original_name: String,
    attr: FrozenValue,
    os: Os,
}

starlark_simple_value!(RepositoryContext);
display_as!(RepositoryContext, "<repository_ctx>");
methods_static!(
    METHODS = |builder| {
        shared::methods(builder);
        files::repository_methods(builder);
        methods(builder);
    }
);

#[starlark_value(type = "repository_ctx")]
impl<'v> StarlarkValue<'v> for RepositoryContext {
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }
}

#[starlark_module]
fn methods(builder: &mut MethodsBuilder) {
    #[starlark(attribute)]
    fn name(this: &RepositoryContext) -> anyhow::Result<String> {
        Ok(this.name.clone())
    }

    #[starlark(attribute)]
    fn original_name(this: &RepositoryContext) -> anyhow::Result<String> {
        Ok(this.original_name.clone())
    }

    #[starlark(attribute)]
    fn attr<'v>(this: &RepositoryContext) -> anyhow::Result<Value<'v>> {
        Ok(this.attr.to_value())
    }

    #[starlark(attribute)]
    fn os(this: &RepositoryContext) -> anyhow::Result<Os> {
        Ok(this.os.clone())
    }

    #[starlark(attribute)]
    fn workspace_root(this: &RepositoryContext) -> anyhow::Result<PathValue> {
        Ok(this.os.workspace_root())
    }

    fn repo_metadata<'v>(
        #[starlark(this)] _this: Value<'v>,
        #[starlark(require = named, default = false)] reproducible: bool,
        #[starlark(require = named, default = NoneOr::None)] attrs_for_reproducibility: Changes<'v>,
        heap: Heap<'v>,
    ) -> anyhow::Result<RepoMetadata> {
        metadata(reproducible, attrs_for_reproducibility, heap)
    }

    fn RepoMetadata<'v>(
        #[starlark(this)] _this: Value<'v>,
        #[starlark(require = named, default = false)] reproducible: bool,
        #[starlark(require = named, default = NoneOr::None)] attrs_for_reproducibility: Changes<'v>,
        heap: Heap<'v>,
    ) -> anyhow::Result<RepoMetadata> {
        metadata(reproducible, attrs_for_reproducibility, heap)
    }
}
