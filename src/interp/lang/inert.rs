//! The build language. Files that define repository rules often use it too, so it has to load,
//! but nothing that is fetched depends on what it does.

use std::fmt;
use std::hash::Hash;

use allocative::Allocative;
use starlark::collections::StarlarkHasher;
use starlark::environment::GlobalsBuilder;
use starlark::eval::{Arguments, Evaluator};
use starlark::values::{
    Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, ValueLike, starlark_value,
};
use starlark::{starlark_module, starlark_simple_value};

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
pub(in crate::interp) struct Inert(String);

starlark_simple_value!(Inert);

impl Inert {
    pub(in crate::interp) fn new(name: &str) -> Self {
        Self(name.to_owned())
    }
}

impl fmt::Display for Inert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{}>", self.0)
    }
}

#[starlark_value(type = "build_language_value")]
impl<'v> StarlarkValue<'v> for Inert {
    fn get_attr(&self, name: &str, heap: Heap<'v>) -> Option<Value<'v>> {
        Some(heap.alloc(Self(format!("{}.{name}", self.0))))
    }

    fn invoke(
        &self,
        _: Value<'v>,
        _: &Arguments<'v, '_>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        Ok(eval.heap().alloc(Self(format!("{}()", self.0))))
    }

    fn equals(&self, other: Value<'v>) -> starlark::Result<bool> {
        Ok(!self.0.ends_with(')') && other.downcast_ref::<Self>().is_some_and(|other| other.0 == self.0))
    }

    fn write_hash(&self, hasher: &mut StarlarkHasher) -> starlark::Result<()> {
        self.0.hash(hasher);
        Ok(())
    }
}

/// The result of `select`, and of adding anything to one.
#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct Select;

starlark_simple_value!(Select);
display_as!(Select, "select(...)");

#[starlark_value(type = "select")]
impl<'v> StarlarkValue<'v> for Select {
    fn add(&self, _: Value<'v>, heap: Heap<'v>) -> Option<starlark::Result<Value<'v>>> {
        Some(Ok(heap.alloc(Self)))
    }

    fn radd(&self, _: Value<'v>, heap: Heap<'v>) -> Option<starlark::Result<Value<'v>>> {
        Some(Ok(heap.alloc(Self)))
    }

    fn bit_or(&self, _: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        Ok(heap.alloc(Self))
    }
}

/// The crate does not ask the right operand of `|`, so `{…} | select(…)` is answered here.
pub(super) fn is_select(value: Value) -> bool {
    value.downcast_ref::<Select>().is_some()
}

#[starlark_module]
fn functions(globals: &mut GlobalsBuilder) {
    fn select<'v>(x: Value<'v>, no_match_error: Option<&str>) -> anyhow::Result<Select> {
        _ = (x, no_match_error);
        Ok(Select)
    }
}

pub(super) fn register(globals: &mut GlobalsBuilder) {
    functions(globals);
    for name in GLOBALS.split_whitespace() {
        globals.set(name, Inert::new(name));
    }
}
