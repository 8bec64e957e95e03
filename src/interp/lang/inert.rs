//! The build language. Files that define repository rules often use it too, so it has to load,
//! but nothing that is fetched depends on what it does.

use std::fmt;
use std::hash::Hash;
use std::sync::OnceLock;

use allocative::Allocative;
use starlark::collections::StarlarkHasher;
use starlark::environment::GlobalsBuilder;
use starlark::eval::{Arguments, Evaluator};
use starlark::values::{
    Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, ValueLike, starlark_value,
};
use starlark::{starlark_module, starlark_simple_value};

use super::repr::Printing;
use crate::release::Release;

/// Removed names stay, since a flag of Bazel's can bring them back.
const GLOBALS: &str = "
    rule aspect subrule macro materializer_rule exec_group configuration_field transition exec_transition
    analysis_test_transition visibility
    config config_common platform_common coverage_common testing cc_common java_common apple_common
    android_common proto_common proto_common_do_not_use py_internal
    DefaultInfo OutputGroupInfo RunEnvironmentInfo Actions InstrumentedFilesInfo AnalysisFailureInfo
    AnalysisTestResultInfo PackageSpecificationInfo MaterializedDepsInfo
    JavaInfo JavaPluginInfo ProtoInfo PyInfo PyRuntimeInfo PyCcLinkParamsProvider PyWrapCcInfo cc_proto_aspect
    CcInfo CcSharedLibraryInfo CcSharedLibraryHintInfo CcToolchainConfigInfo DebugPackageInfo
    ProguardSpecProvider ApkInfo BaselineProfileProvider DataBindingV2Info ProguardMappingInfo
    AndroidApplicationResourceInfo AndroidAssetsInfo AndroidBinaryData AndroidBinaryNativeLibsInfo
    AndroidCcLinkParamsInfo AndroidDeviceBrokerInfo AndroidDexInfo AndroidFeatureFlagSet AndroidIdeInfo
    AndroidIdlInfo AndroidInstrumentationInfo AndroidLibraryAarInfo AndroidLibraryResourceClassJarProvider
    AndroidManifestInfo AndroidNativeLibsInfo AndroidNeverlinkLibrariesProvider AndroidOptimizationInfo
    AndroidOptimizedJarInfo AndroidPlatformsTransition AndroidPreDexJarInfo AndroidProguardInfo
    AndroidResourcesInfo AndroidSdkInfo
";

/// Allows any field and any call, and gives another of its kind.
#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
pub(in crate::interp) struct Inert {
    /// How it was reached from a global, such as `apple_common.platform` or `rule()`.
    name: String,
    /// The global that it was first assigned to.
    #[allocative(skip)]
    global: OnceLock<String>,
}

starlark_simple_value!(Inert);

impl Inert {
    pub(in crate::interp) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), global: OnceLock::new() }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// Whether to claim a member that is not listed for any release. Only those of globals are all listed.
    pub(super) fn may_have_any_member(&self, release: &Release) -> bool {
        !release.is_named()
            || (self.name.contains(['.', '(']) && release.members(&self.name).next().is_none())
    }

    pub(super) fn type_name(&self) -> &'static str {
        const OWN_TYPES: [&str; 5] =
            ["config", "config_common", "coverage_common", "platform_common", "testing"];
        match self.name.as_str() {
            name if name.ends_with("Info") || name.ends_with("Provider") => "Provider",
            name if name.starts_with("rule(") && !name.contains('.') => "rule",
            name if name.contains(['.', '(']) => "build_language_value",
            name => match OWN_TYPES.into_iter().find(|own| *own == name) {
                Some(own) => own,
                None if name.contains("_common") => "struct",
                None => "builtin_function_or_method",
            },
        }
    }
}

impl fmt::Display for Inert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Rulesets tell releases apart by whether a rule's text has its name.
        match (self.name.strip_suffix("()"), self.global.get()) {
            (Some(kind @ ("rule" | "macro" | "subrule")), Some(global)) => write!(f, "<{kind} {global}>"),
            (kind, _) => write!(f, "<{}>", kind.unwrap_or(&self.name)),
        }
    }
}

#[starlark_value(type = "build_language_value")]
impl<'v> StarlarkValue<'v> for Inert {
    fn get_attr(&self, name: &str, heap: Heap<'v>) -> Option<Value<'v>> {
        Some(heap.alloc(Self::new(&format!("{}.{name}", self.name))))
    }

    fn invoke(
        &self,
        _: Value<'v>,
        _: &Arguments<'v, '_>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        Ok(eval.heap().alloc(Self::new(&format!("{}()", self.name))))
    }

    fn export_as(&self, name: &str, _: &mut Evaluator<'v, '_, '_>) -> starlark::Result<()> {
        self.global.get_or_init(|| name.to_owned());
        Ok(())
    }

    fn equals(&self, other: Value<'v>) -> starlark::Result<bool> {
        Ok(!self.name.ends_with(')')
            && other.downcast_ref::<Self>().is_some_and(|other| other.name == self.name))
    }

    fn write_hash(&self, hasher: &mut StarlarkHasher) -> starlark::Result<()> {
        self.name.hash(hasher);
        Ok(())
    }
}

/// The result of `select`, and of adding anything to one. Rules may write its text into a `BUILD` file.
#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct Select(String);

starlark_simple_value!(Select);

impl fmt::Display for Select {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Select {
    fn joined<'v>(&self, sign: &str, other: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        Ok(heap.alloc(Self(format!("{self} {sign} {}", Printing::default().repr(other)?))))
    }
}

#[starlark_value(type = "select")]
impl<'v> StarlarkValue<'v> for Select {
    /// The operand of an augmented assignment, which must be asked itself, is the only value of its type.
    fn add(&self, other: Value<'v>, heap: Heap<'v>) -> Option<starlark::Result<Value<'v>>> {
        (other.get_type() != "operand").then(|| self.joined("+", other, heap))
    }

    fn radd(&self, other: Value<'v>, heap: Heap<'v>) -> Option<starlark::Result<Value<'v>>> {
        Some(join_select(other, "+", heap.alloc(Self(self.0.clone())), heap).map_err(Into::into))
    }

    fn bit_or(&self, other: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        self.joined("|", other, heap)
    }
}

pub(super) fn is_select(value: Value) -> bool {
    value.downcast_ref::<Select>().is_some()
}

pub(super) fn join_select<'v>(
    left: Value<'v>,
    sign: &str,
    select: Value<'v>,
    heap: Heap<'v>,
) -> anyhow::Result<Value<'v>> {
    Ok(heap.alloc(Select(format!("{} {sign} {select}", Printing::default().repr(left)?))))
}

#[starlark_module]
fn functions(globals: &mut GlobalsBuilder) {
    fn select<'v>(x: Value<'v>, no_match_error: Option<&str>) -> anyhow::Result<Select> {
        _ = no_match_error;
        Ok(Select(format!("select({})", Printing::default().repr(x)?)))
    }
}

pub(super) fn register(globals: &mut GlobalsBuilder) {
    functions(globals);
    for name in GLOBALS.split_whitespace() {
        globals.set(name, Inert::new(name));
    }
}
