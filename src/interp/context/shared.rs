//! What rules and extensions have in common.

use anyhow::Result;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::values::Value;

use super::run::Context;
use super::{archives, downloads, execute, files, path, watching};
use crate::interp::traceback;

/// The methods that both contexts have.
pub(super) fn methods(builder: &mut MethodsBuilder) {
    archives::methods(builder);
    downloads::methods(builder);
    execute::methods(builder);
    files::shared_methods(builder);
    path::context_methods(builder);
    watching::methods(builder);
}

/// Calls an implementation, and then completes the downloads that it did not wait for.
pub(super) fn call<'v>(
    implementation: Value<'v>,
    context: Value<'v>,
    eval: &mut Evaluator<'v, '_, '_>,
) -> Result<Value<'v>> {
    let result = eval.eval_function(implementation, &[context], &[]).map_err(traceback::render);
    let context = Context::of(eval)?;
    let result = result.map_err(|error| context.run.mark_failure(error, context.services()))?;
    context.finish_transfers()?;
    Ok(result)
}
