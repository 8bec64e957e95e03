//! Trees of files: one that a rule is making, and the manifest of a finished one.

mod manifest;

#[allow(unused_imports)]
pub(crate) use manifest::{Manifest, Member, MemberKind, SEALED_MTIME};
