//! Failures that are passed over on purpose. They show under `--verbose`.

use std::fmt::Display;

/// Returns the value, or logs that the program could not do `what`, as in "save the file hashes".
pub(crate) fn best_effort<T>(what: impl Display, result: Result<T, impl Display>) -> Option<T> {
    result.inspect_err(|error| tracing::debug!("could not {what}: {error:#}")).ok()
}
