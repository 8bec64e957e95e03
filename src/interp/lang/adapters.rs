//! The functions that adapted source calls. Their names here must match those in [`functions`],
//! and start with `_bazel_`, by which `traceback` knows an adapted line.

use allocative::Allocative;
use starlark::environment::GlobalsBuilder;
use starlark::eval::{Arguments, Evaluator};
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueLifetimeless,
    ValueLike, starlark_value,
};
use starlark::{starlark_complex_value, starlark_module};

use super::limits;
use super::methods::{self, COLLECTION_METHODS, STRUCT_METHODS, TEXT_METHODS};
use super::operators::Update;
use super::repr::Printing;

pub(in crate::interp) const TEXT: &str = "_bazel_text_";
const COLLECTION: &str = "_bazel_collection_";
const STRUCT: &str = "_bazel_struct_";
pub(in crate::interp) const SLICE: &str = "_bazel_slice_";
pub(in crate::interp) const UPDATE: &str = "_bazel_update_";
pub(in crate::interp) const SPREAD: &str = "_bazel_spread_";
pub(in crate::interp) const FIELD: &str = "_bazel_field_";
pub(in crate::interp) const ENVIRON: &str = "_bazel_environ_";
pub(in crate::interp) const CALLEE: &str = "_bazel_callee_";

/// The hidden field that `ctx.os` has in place of `environ`, where only its `get` is used.
pub(in crate::interp) const ENVIRON_BY_NAME: &str = "_bazel_environ_by_name_";

/// Names in Bazel, and keywords to the crate. A variable of such a name is given the suffix.
pub(in crate::interp) const RESERVED_NAMES: [&str; 2] = ["async", "await"];
pub(in crate::interp) const RESERVED_SUFFIX: &str = "_bazel_";

/// The function that a value passes through before a member of this name is looked up.
pub(in crate::interp) fn of_method(name: &str) -> Option<&'static str> {
    [(TEXT_METHODS, TEXT), (COLLECTION_METHODS, COLLECTION), (STRUCT_METHODS, STRUCT)]
        .into_iter()
        .find_map(|(methods, adapter)| methods.contains(&name).then_some(adapter))
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn _bazel_text_<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        Ok(methods::adapt_text(value, heap))
    }

    fn _bazel_collection_<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        Ok(methods::adapt_collection(value, heap))
    }

    fn _bazel_struct_<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        Ok(methods::adapt_struct(value, heap))
    }

    fn _bazel_slice_<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        Ok(methods::adapt_sequence(value, heap))
    }

    fn _bazel_update_<'v>(
        #[starlark(require = pos)] sign: &str,
        #[starlark(require = pos)] right: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Update<'v>> {
        Update::new(sign, right, Printing::of(eval))
    }

    /// The crate collects `*args` with no limit.
    fn _bazel_spread_<'v>(#[starlark(require = pos)] items: Value<'v>) -> anyhow::Result<Value<'v>> {
        limits::check_length(items.length().unwrap_or_default().into())?;
        Ok(items)
    }

    fn _bazel_field_<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        #[starlark(require = pos)] name: &str,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        value.get_attr_error(name, heap)
    }

    fn _bazel_environ_<'v>(
        #[starlark(require = pos)] os: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        os.get_attr(ENVIRON_BY_NAME, heap)?.map_or_else(|| os.get_attr_error("environ", heap), Ok)
    }

    fn _bazel_callee_<'v>(#[starlark(require = pos)] function: Value<'v>) -> anyhow::Result<Callee<'v>> {
        Ok(CalleeGen(function))
    }
}

/// Gives an argument's name the suffix if the function's parameter has it, and else takes it off.
#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
struct CalleeGen<V: ValueLifetimeless>(V);

starlark_complex_value!(Callee);
display_as!(CalleeGen<V>, "<function>");

#[starlark_value(type = "function")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for CalleeGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn invoke(
        &self,
        _: Value<'v>,
        args: &Arguments<'v, '_>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        let (function, heap) = (self.0.to_value(), eval.heap());
        let parameters = function.parameters_spec().map(|spec| spec.parameters_str()).unwrap_or_default();
        let spelling = |name: &'v str| {
            let plain = name.strip_suffix(RESERVED_SUFFIX).unwrap_or(name);
            let suffixed = format!("{plain}{RESERVED_SUFFIX}");
            match (RESERVED_NAMES.contains(&plain), parameters.contains(&suffixed)) {
                (true, true) => heap.alloc_str(&suffixed).as_str(),
                (true, false) => plain,
                (false, _) => name,
            }
        };
        let named: Vec<_> =
            args.names_map()?.into_iter().map(|(name, value)| (spelling(name.as_str()), value)).collect();
        eval.eval_function(function, &args.positions(heap)?.collect::<Vec<_>>(), &named)
    }
}
