//! `module_ctx.modules`: those that use an extension, with their tags.

use allocative::Allocative;
use starlark::starlark_simple_value;
use starlark::values::list::AllocList;
use starlark::values::{
    FrozenHeap, FrozenValue, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, starlark_value,
};

use crate::interp::attributes;
use crate::interp::attributes::Attributes;
use crate::interp::host::LabelStyle;
use crate::interp::lang::FrozenStruct;
use crate::interp::rule_api::ExtensionSchema;

pub(crate) struct ModuleView {
    pub(crate) name: String,
    pub(crate) version: String,
    pub(crate) is_root: bool,
    pub(crate) tags: Vec<TagView>,
}

pub(crate) struct TagView {
    pub(crate) class: String,
    /// Every declared attribute, with labels resolved.
    pub(crate) attributes: Attributes,
    pub(crate) is_dev: bool,
    pub(crate) location: String,
}

pub(super) fn module_value(
    index: usize,
    module: &ModuleView,
    schema: &ExtensionSchema,
    heap: &FrozenHeap,
    style: LabelStyle,
) -> FrozenStruct {
    let tags_of = |class: &String| {
        let tags = module.tags.iter().enumerate().filter(|(_, tag)| tag.class == *class);
        heap.alloc(AllocList(tags.map(|(position, tag)| TagValue {
            fields: heap.alloc(attributes::to_struct(&tag.attributes, heap, style)),
            is_dev: tag.is_dev,
            order: (index, position),
            description: format!("'{}' tag at {}", tag.class, tag.location),
        })))
    };
    let tags = FrozenStruct::new(schema.tag_classes.keys().map(|class| (class.as_str(), tags_of(class))));
    FrozenStruct::new([
        ("name", heap.alloc(module.name.as_str())),
        ("version", heap.alloc(module.version.as_str())),
        ("is_root", FrozenValue::new_bool(module.is_root)),
        ("tags", heap.alloc(tags.of_type("bazel_module_tags"))),
    ])
    .of_type("bazel_module")
}

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
pub(super) struct TagValue {
    fields: FrozenValue,
    pub(super) is_dev: bool,
    /// The positions of its module, and of itself among that module's tags.
    pub(super) order: (usize, usize),
    description: String,
}

starlark_simple_value!(TagValue);

impl std::fmt::Display for TagValue {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.description)
    }
}

#[starlark_value(type = "bazel_module_tag")]
impl<'v> StarlarkValue<'v> for TagValue {
    fn get_attr(&self, name: &str, heap: Heap<'v>) -> Option<Value<'v>> {
        self.fields.to_value().get_attr(name, heap).ok()?
    }

    fn dir_attr(&self) -> Vec<String> {
        self.fields.to_value().dir_attr()
    }

    fn write_hash(&self, hasher: &mut starlark::collections::StarlarkHasher) -> starlark::Result<()> {
        std::hash::Hash::hash(&self.order, hasher);
        Ok(())
    }
}
