//! `module_ctx`, and one run of a module extension.

use std::cell::RefCell;
use std::sync::Arc;

use allocative::Allocative;
use anyhow::{Context as _, Result, bail};
use indexmap::IndexMap;
use serde_json::Value as Json;
use starlark::environment::{Methods, MethodsBuilder, Module};
use starlark::values::list::AllocList;
use starlark::values::{
    FrozenValue, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, ValueLike, starlark_value,
};
use starlark::{methods_static, starlark_module, starlark_simple_value};

use super::facts::Facts;
use super::metadata::{DirectDeps, ExtensionMetadata, MetadataValue, facts_from_starlark};
use super::os::Os;
use super::run::{Run, Site, Trace};
use super::shared;
use super::tags::{ModuleView, TagValue, module_value};
use crate::archive::Form;
use crate::byte_text::narrow;
use crate::gate::Promise;
use crate::interp::definitions::{Definitions, RepoSpec, Symbol};
use crate::interp::host::Host;
use crate::interp::interpreter::Interpreter;
use crate::interp::rule_api::Extension;
use crate::interp::scope::Scope;
use crate::redact::redact;

pub(crate) struct ExtensionCall<'a> {
    pub(crate) job: String,
    pub(crate) extension: &'a Symbol,
    /// The modules that use it, in order.
    pub(crate) modules: &'a [ModuleView],
    pub(crate) root_has_non_dev_use: bool,
    pub(crate) is_isolated: bool,
    pub(crate) facts: &'a serde_json::Map<String, Json>,
    /// Whether they come from an earlier run here, which may have put a secret in them.
    pub(crate) has_local_facts: bool,
    pub(crate) site: Site,
}

pub(crate) struct ExtensionOutput {
    pub(crate) repos: IndexMap<String, Arc<RepoSpec>>,
    pub(crate) metadata: ExtensionMetadata,
    pub(crate) trace: Trace,
}

impl Interpreter {
    pub(crate) fn run_extension(&self, host: &dyn Host, call: ExtensionCall) -> Result<ExtensionOutput> {
        let extension = self.symbol(host, call.extension)?;
        let definitions = RefCell::<Definitions>::default();
        let run = Run::new(call.job, call.site, Form::AsArchived, &self.services);
        if call.has_local_facts {
            run.observer.note_private_input(|| "facts that the lock file lacks".to_owned());
        }
        let scope = Scope {
            services: &self.services,
            host,
            recorder: &run.observer.recorder,
            activities: &[&run, &definitions],
        };
        let metadata = Module::with_temp_heap(|module| {
            let extension = Extension::from_value(module.heap().access_owned_frozen_value(&extension));
            let extension =
                extension.with_context(|| format!("{} is no module extension", call.extension))?;
            let (heap, style) = (module.frozen_heap(), self.services.label_style);
            let modules = call.modules.iter().enumerate();
            let modules =
                modules.map(|(index, view)| module_value(index, view, extension.schema(), heap, style));
            let context = module.heap().alloc(ModuleContext {
                modules: heap.alloc(AllocList(modules)),
                root_has_non_dev_use: call.root_has_non_dev_use,
                is_isolated: call.is_isolated,
                facts: heap.alloc(Facts(call.facts.clone())),
                os: Os(Arc::clone(&run.observer)),
            });
            let result = shared::call(extension.implementation, context, &mut scope.evaluator(&module)?)?;
            match result.downcast_ref() {
                Some(MetadataValue(metadata)) => Ok(metadata.clone()),
                None if result.is_none() => Ok(ExtensionMetadata::default()),
                None => bail!(
                    "an extension must return None or extension_metadata(), not a {}",
                    result.get_type()
                ),
            }
        })?;
        let repos = definitions.take().repos;
        for value in repos.values().flat_map(|spec| spec.attributes.values()) {
            value.each_text(&mut |text| {
                run.observer.note_output(&narrow(text.as_wide()));
                if redact(text.as_wide()) != text.as_wide() {
                    run.observer.note_private_input(|| "a URL with credentials".to_owned());
                }
            });
        }
        // Facts are stored with the result, so what they hold counts as output too.
        run.observer.note_output(&serde_json::to_vec(&metadata.facts)?);
        let promise = if metadata.is_reproducible { Promise::Reproducible } else { Promise::None };
        Ok(ExtensionOutput { repos, metadata, trace: run.trace(promise) })
    }
}

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct ModuleContext {
    modules: FrozenValue,
    root_has_non_dev_use: bool,
    is_isolated: bool,
    facts: FrozenValue,
    os: Os,
}

starlark_simple_value!(ModuleContext);
display_as!(ModuleContext, "<module_ctx>");
methods_static!(
    METHODS = |builder| {
        shared::methods(builder);
        methods(builder);
    }
);

#[starlark_value(type = "module_ctx")]
impl<'v> StarlarkValue<'v> for ModuleContext {
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }
}

#[starlark_module]
fn methods(builder: &mut MethodsBuilder) {
    #[starlark(attribute)]
    fn modules<'v>(this: &ModuleContext) -> anyhow::Result<Value<'v>> {
        Ok(this.modules.to_value())
    }

    #[starlark(attribute)]
    fn root_module_has_non_dev_dependency(this: &ModuleContext) -> anyhow::Result<bool> {
        Ok(this.root_has_non_dev_use)
    }

    #[starlark(attribute)]
    fn is_isolated(this: &ModuleContext) -> anyhow::Result<bool> {
        Ok(this.is_isolated)
    }

    #[starlark(attribute)]
    fn facts<'v>(this: &ModuleContext) -> anyhow::Result<Value<'v>> {
        Ok(this.facts.to_value())
    }

    #[starlark(attribute)]
    fn os(this: &ModuleContext) -> anyhow::Result<Os> {
        Ok(this.os.clone())
    }

    fn is_dev_dependency<'v>(#[starlark(this)] _this: Value<'v>, tag: &TagValue) -> anyhow::Result<bool> {
        Ok(tag.is_dev)
    }

    fn tag_sort_key<'v>(
        #[starlark(this)] _this: Value<'v>,
        tag: &TagValue,
    ) -> anyhow::Result<(usize, usize)> {
        Ok(tag.order)
    }

    fn extension_metadata<'v>(
        #[starlark(this)] _this: Value<'v>,
        #[starlark(require = named)] root_module_direct_deps: Option<Value<'v>>,
        #[starlark(require = named)] root_module_direct_dev_deps: Option<Value<'v>>,
        #[starlark(require = named, default = false)] reproducible: bool,
        #[starlark(require = named)] facts: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> anyhow::Result<MetadataValue> {
        Ok(MetadataValue(ExtensionMetadata {
            is_reproducible: reproducible,
            direct_deps: DirectDeps::from_starlark(root_module_direct_deps)?,
            direct_dev_deps: DirectDeps::from_starlark(root_module_direct_dev_deps)?,
            facts: facts_from_starlark(facts, heap)?,
        }))
    }
}
