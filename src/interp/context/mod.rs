//! Runs the implementation of a rule or an extension, with `repository_ctx` or `module_ctx`.

mod archives;
mod downloads;
mod execute;
mod extension;
mod facts;
mod files;
mod git;
mod ignored;
mod metadata;
mod observer;
mod os;
mod path;
mod plain_command;
mod process;
mod repository;
mod run;
mod shared;
mod tags;
mod watchdog;
mod watching;

pub(crate) use self::execute::NeedsItsPlatform;
pub(crate) use self::extension::{ExtensionCall, ExtensionOutput};
pub(crate) use self::metadata::{DirectDeps, ExtensionMetadata};
pub(crate) use self::repository::RuleCall;
pub(crate) use self::run::{ChangedWorkspace, Site, Trace};
pub(crate) use self::tags::{ModuleView, TagView};
