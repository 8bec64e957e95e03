//! Trees of files: one that a rule is making, and the manifest of a finished one.

mod confine;
mod copy;
mod draft;
mod manifest;
mod modes;
mod remove;
mod seal;
mod sealed_files;
mod search;
mod walk;

pub(crate) use {
    confine::{PathError, resolve, without_dots, without_links, writable_path},
    copy::{Access, copy, replicate},
    draft::Draft,
    manifest::{Manifest, Member, MemberKind, SEALED_MTIME},
    modes::FileAttributes,
    remove::remove,
    seal::SealError,
    sealed_files::SealedFile,
    search::{Search, search_file},
    walk::walk,
};
