//! The globals that declare things: `attr`, `repository_rule`, `tag_class` and `module_extension`.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use allocative::Allocative;
use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use starlark::collections::{SmallMap, StarlarkHasher};
use starlark::environment::GlobalsBuilder;
use starlark::eval::{Arguments, Evaluator};
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::none::NoneOr;
use starlark::values::{
    Coerce, Freeze, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueLifetimeless,
    ValueLike, starlark_value,
};
use starlark::{starlark_complex_value, starlark_module, starlark_simple_value};

use super::attributes::{self, AttrValue};
use super::definitions::{self, Symbol};
use super::lang::{self, label_from_caller};
use super::loading::{ApparentName, Loading};
use super::schema::{Attribute, Kind, Schema};
use super::scope::Scope;
use crate::byte_text::readable;
use crate::release::Feature;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RuleSchema {
    pub(crate) attributes: Schema,
    pub(crate) environ: Vec<String>,
    pub(crate) local: bool,
    pub(crate) configure: bool,
    /// It changes nothing here, but Bazel 7 and 8 may hash it.
    pub(crate) remotable: bool,
    /// The apparent names that its file had used when it defined the rule. Bazel ties each tree to these.
    pub(crate) names: BTreeSet<ApparentName>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ExtensionSchema {
    pub(crate) tag_classes: IndexMap<String, Schema>,
    pub(crate) environ: Vec<String>,
    pub(crate) os_dependent: bool,
    pub(crate) arch_dependent: bool,
    pub(crate) facts_version: i32,
}

pub(super) fn register(globals: &mut GlobalsBuilder) {
    declarations(globals);
    let list = |kind| Kind::List(Box::new(kind));
    let dict = |key, item| Kind::Dict(Box::new(key), Box::new(item));
    let kinds = [
        ("bool", Kind::Bool),
        ("int", Kind::Int),
        ("int_list", list(Kind::Int)),
        ("label", Kind::Label),
        ("label_keyed_string_dict", dict(Kind::Label, Kind::Text)),
        ("label_list", list(Kind::Label)),
        ("label_list_dict", dict(Kind::Text, list(Kind::Label))),
        ("license", list(Kind::Text)),
        ("output", Kind::Label),
        ("output_list", list(Kind::Label)),
        ("string", Kind::Text),
        ("string_dict", dict(Kind::Text, Kind::Text)),
        ("string_keyed_label_dict", dict(Kind::Text, Kind::Label)),
        ("string_list", list(Kind::Text)),
        ("string_list_dict", dict(Kind::Text, list(Kind::Text))),
    ];
    lang::namespace(globals, "attr", |members| {
        kinds.into_iter().for_each(|(name, kind)| members.set(name, AttrFunction(kind)))
    });
}

/// `attr.string` and its kin. Arguments that concern only the build language are passed over.
#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct AttrFunction(#[allocative(skip)] Kind);

starlark_simple_value!(AttrFunction);
display_as!(AttrFunction, "<built-in function>");

#[starlark_value(type = "builtin_function_or_method")]
impl<'v> StarlarkValue<'v> for AttrFunction {
    fn invoke(
        &self,
        _: Value<'v>,
        args: &Arguments<'v, '_>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        let (heap, named) = (eval.heap(), args.names_map()?);
        let argument =
            |name: &str| named.iter().find(|(key, _)| key.as_str() == name).map(|(_, value)| *value);
        // A default that is computed in the build, such as a function, counts as none.
        let plain = |name| argument(name).and_then(|value| AttrValue::from_starlark(value, heap).ok());
        let default = match plain("default") {
            None | Some(AttrValue::None) => self.0.empty(),
            Some(value) => {
                let mut resolve = |text: &str| label_from_caller(text, eval).map(AttrValue::Label);
                let mut convert = || self.0.convert(&value, &mut resolve).context("default");
                match Scope::of(eval)?.activity::<Loading>() {
                    // Bazel does not note the names in a default.
                    Some(loading) => loading.unnoted(convert)?,
                    None => convert()?,
                }
            }
        };
        // The lists take `mandatory` first; the dicts take `allow_empty`.
        let first = args.positions(heap)?.next().filter(|_| matches!(self.0, Kind::List(_)));
        let mandatory = argument("mandatory").or(first).is_some_and(Value::to_bool);
        let values = if let Some(AttrValue::List(values)) = plain("values") { values } else { Vec::new() };
        Ok(heap.alloc(AttributeValue(Attribute { kind: self.0.clone(), default, mandatory, values })))
    }
}

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct AttributeValue(#[allocative(skip)] Attribute);

starlark_simple_value!(AttributeValue);
display_as!(AttributeValue, "<attribute>");

#[starlark_value(type = "Attribute")]
impl<'v> StarlarkValue<'v> for AttributeValue {}

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct TagClass(#[allocative(skip)] Schema);

starlark_simple_value!(TagClass);
display_as!(TagClass, "<tag_class>");

#[starlark_value(type = "tag_class")]
impl<'v> StarlarkValue<'v> for TagClass {}

#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
pub(super) struct RepoRuleGen<V: ValueLifetimeless> {
    pub(super) implementation: V,
    #[trace(static)]
    #[freeze(identity)]
    #[allocative(skip)]
    schema: Arc<RuleSchema>,
    /// The global that it was first assigned to.
    #[trace(static)]
    #[freeze(identity)]
    #[allocative(skip)]
    symbol: OnceLock<Symbol>,
}

starlark_complex_value!(pub(super) RepoRule);
display_as!(RepoRuleGen<V>, "<repository_rule>");

impl RepoRule<'_> {
    pub(super) fn schema(&self) -> &Arc<RuleSchema> {
        &self.schema
    }

    pub(super) fn symbol(&self) -> Option<&Symbol> {
        self.symbol.get()
    }
}

#[starlark_value(type = "repository_rule")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for RepoRuleGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn export_as(&self, name: &str, eval: &mut Evaluator<'v, '_, '_>) -> starlark::Result<()> {
        if let Some(loading) = Scope::of(eval)?.activity::<Loading>() {
            self.symbol.get_or_init(|| Symbol { file: loading.file.clone(), name: name.to_owned() });
        }
        Ok(())
    }

    fn invoke(
        &self,
        _: Value<'v>,
        args: &Arguments<'v, '_>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        let attributes = attributes::from_call(args, eval.heap())?;
        let symbol = self.symbol.get().context("a repository rule must be a global of a .bzl file")?;
        definitions::define(symbol.clone(), Some(&self.schema.attributes), attributes, eval)?;
        Ok(Value::new_none())
    }

    fn write_hash(&self, _: &mut StarlarkHasher) -> starlark::Result<()> {
        Ok(())
    }
}

#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
pub(super) struct ExtensionGen<V: ValueLifetimeless> {
    pub(super) implementation: V,
    #[trace(static)]
    #[freeze(identity)]
    #[allocative(skip)]
    schema: Arc<ExtensionSchema>,
}

starlark_complex_value!(pub(super) Extension);
display_as!(ExtensionGen<V>, "<module_extension>");

impl Extension<'_> {
    pub(super) fn schema(&self) -> &Arc<ExtensionSchema> {
        &self.schema
    }
}

#[starlark_value(type = "ModuleExtension")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for ExtensionGen<V> where Self: ProvidesStaticType<'v> {}

type Declared<'v> = NoneOr<SmallMap<&'v str, &'v AttributeValue>>;

fn schema(declared: Declared) -> Schema {
    let declared = declared.into_option().unwrap_or_default();
    let declared = declared.into_iter().map(|(name, attribute)| (name.to_owned(), attribute.0.clone()));
    Schema { declared: declared.collect(), has_common: false }
}

fn names(environ: Option<UnpackListOrTuple<&str>>) -> Vec<String> {
    environ.into_iter().flatten().map(readable).collect()
}

fn function(implementation: Value) -> Result<Value> {
    if implementation.get_type() != "function" {
        bail!("the implementation must be a function, not a {}", implementation.get_type());
    }
    Ok(implementation)
}

#[starlark_module]
fn declarations(globals: &mut GlobalsBuilder) {
    #[expect(clippy::too_many_arguments, reason = "they are Bazel's")]
    fn repository_rule<'v>(
        implementation: Value<'v>,
        #[starlark(require = named, default = NoneOr::None)] attrs: Declared<'v>,
        #[starlark(require = named, default = false)] local: bool,
        #[starlark(require = named)] environ: Option<UnpackListOrTuple<&str>>,
        #[starlark(require = named, default = false)] configure: bool,
        #[starlark(require = named, default = false)] remotable: bool,
        #[starlark(require = named)] doc: Option<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<RepoRule<'v>> {
        _ = doc;
        let has_common = Scope::of(eval)?.release().has(Feature::CommonAttributes);
        let attributes = Schema { has_common, ..schema(attrs) };
        if attributes.declares("name") {
            bail!("every repository rule has the attribute name already; remove it from attrs");
        }
        let environ = names(environ);
        let names = if let Some(loading) = Scope::of(eval)?.activity::<Loading>() {
            loading.names()
        } else {
            BTreeSet::new()
        };
        let schema = Arc::new(RuleSchema { attributes, environ, local, configure, remotable, names });
        Ok(RepoRule { implementation: function(implementation)?, schema, symbol: OnceLock::new() })
    }

    fn tag_class<'v>(
        #[starlark(default = NoneOr::None)] attrs: Declared<'v>,
        #[starlark(require = named)] doc: Option<Value<'v>>,
    ) -> anyhow::Result<TagClass> {
        _ = doc;
        Ok(TagClass(schema(attrs)))
    }

    fn module_extension<'v>(
        implementation: Value<'v>,
        #[starlark(require = named)] tag_classes: Option<SmallMap<String, &'v TagClass>>,
        #[starlark(require = named)] doc: Option<Value<'v>>,
        #[starlark(require = named)] environ: Option<UnpackListOrTuple<&str>>,
        #[starlark(require = named, default = false)] os_dependent: bool,
        #[starlark(require = named, default = false)] arch_dependent: bool,
        #[starlark(require = named, default = 0)] facts_version: i32,
    ) -> anyhow::Result<Extension<'v>> {
        _ = doc;
        let tag_classes =
            tag_classes.into_iter().flatten().map(|(name, class)| (name, class.0.clone())).collect();
        let schema = ExtensionSchema {
            tag_classes,
            environ: names(environ),
            os_dependent,
            arch_dependent,
            facts_version,
        };
        Ok(Extension { implementation: function(implementation)?, schema: Arc::new(schema) })
    }
}
