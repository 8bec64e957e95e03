//! Trees of files: one that a rule is making, and the manifest of a finished one.

mod confine;
mod draft;
mod manifest;
mod modes;
mod remove;
mod seal;
mod walk;

pub(crate) use {
    confine::{PathError, resolve, writable_path},
    draft::{Draft, SealedFile},
    manifest::{Manifest, Member, MemberKind, SEALED_MTIME},
    modes::FileAttributes,
    remove::remove,
    seal::SealError,
    walk::walk,
};
