//! Gives Bazel the results of reproducible extensions, as pins in the lock file of its output base.

use std::io;

use super::InPlace;
use crate::fetch::{Evaluation, Session};
use crate::gate::Reason;
use crate::text;
use crate::workspace::updated_hidden_lock_file;

/// Adds the results of the session's reproducible extensions to the lock file in Bazel's output base, unless a running
/// server owns that. A result whose run met nondeterminism is left out.
pub(super) fn write(in_place: &InPlace, lock_format: u32, session: &Session) -> io::Result<()> {
    let path = in_place.base.hidden_lock_file();
    // A server keeps its own copy of the file, and would write over ours.
    if in_place.hold.has_earlier_server && path.exists() {
        return Ok(());
    }
    let is_sound =
        |evaluation: &Evaluation| !evaluation.not_shared.as_ref().is_some_and(Reason::is_nondeterministic);
    let results = Vec::from_iter(session.extensions().into_iter().filter(is_sound).map(|sound| sound.result));
    if results.is_empty() {
        return Ok(());
    }
    match updated_hidden_lock_file(
        &session.resolver(),
        &text::read(&path).unwrap_or_default(),
        lock_format,
        &results,
    ) {
        Some(text) => session.output_base().write_privately(&path, text.as_bytes()),
        None => Ok(()),
    }
}
