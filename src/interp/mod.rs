//! Evaluates Starlark: module files, `WORKSPACE`, `.bzl` files, extensions and repository rules.
//!
//! All that leaves this directory is plain data, which can be stored. Within it, strings hold one
//! byte for each character (see `byte_text`). Other repositories are reached through [`Host`].
//!
//! Its parts use only those before them: `host` and `traceback`; `scope`; `lang` and `source`; `attributes`, `schema` and
//! `definitions`; `loading`; `rule_api` and `native`; `interpreter` and `loader`; the kinds of file, and `context`.

/// Gives a Starlark value a fixed text, which its trait demands.
macro_rules! display_as {
    ($name:ident $(<$value:ident>)?, $text:literal) => {
        impl$(<$value: starlark::values::ValueLifetimeless>)? std::fmt::Display for $name$(<$value>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str($text)
            }
        }
    };
}

mod attributes;
mod context;
mod definitions;
mod host;
mod interpreter;
mod lang;
mod loader;
mod loading;
pub(crate) mod module_file;
mod native;
mod netrc;
mod rule_api;
mod schema;
mod scope;
mod source;
mod tools;
mod traceback;
mod vendor_file;
mod workspace_file;

pub(crate) use self::attributes::{AttrValue, Attributes};
pub(crate) use self::context::{
    ChangedWorkspace, ExtensionCall, ExtensionOutput, ModuleView, NeedsItsPlatform, RuleCall, Site, TagView,
    Trace,
};
pub(crate) use self::context::{DirectDeps, ExtensionMetadata};
pub(crate) use self::definitions::{RepoSpec, Symbol};
pub(crate) use self::host::{Host, LabelStyle, Services};
pub(crate) use self::interpreter::Interpreter;
pub(crate) use self::loader::Code;
pub(crate) use self::loading::ApparentName;
pub(crate) use self::rule_api::{ExtensionSchema, RuleSchema};
pub(crate) use self::schema::Kind;
#[cfg(any(test, fuzzing))]
pub(crate) use self::source::fuzz as fuzz_source;
pub(crate) use self::tools::{Embedded, Tools};
pub(crate) use self::vendor_file::VendorFile;
pub(crate) use self::workspace_file::{Chunk, ChunkEnd, WorkspaceSource};
