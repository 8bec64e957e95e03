//! Trees of files: one that a rule is making, and the manifest of a finished one.

mod confine;
mod copy;
mod draft;
mod links;
mod manifest;
mod member;
mod modes;
mod originals;
mod remove;
mod seal;
mod sealed_files;
mod search;
mod survey;
mod walk;

pub(crate) use {
    confine::{PathError, resolve, without_dots, without_links, writable_path},
    copy::{copy_as_made, copy_sealed, replicate, unseal},
    draft::Draft,
    links::Link,
    manifest::Manifest,
    member::{Member, MemberKind},
    modes::{FileAttributes, SEALED_MTIME, umask},
    originals::Originals,
    remove::remove,
    sealed_files::{Inode, SealedFile},
    search::Search,
    survey::SealError,
    walk::walk,
};
