//! `modules`, and how a module is shown.

use std::sync::Arc;

use anyhow::Context as _;
use serde_json::{Value, json};

use super::{Context, Exit};
use crate::config::WorkspaceFlags;
use crate::workspace::{Module, ModuleGraph};

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Modules {
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
A module that is overridden with a directory, an archive or a commit has the version _.

Examples:
  repofetch modules
  repofetch modules --ignore_dev_dependency --json";

impl Modules {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let graph = resolve(self.workspace, context)?;
        let mut selected: Vec<_> =
            graph.modules.iter().filter(|module| !module.repo.is_main() && !module.is_builtin()).collect();
        selected.sort_by_key(|module| &module.file.name);
        let text: String = selected.iter().map(|module| title(module) + "\n").collect();
        context.console.print_either(
            &json!({ "modules": selected.into_iter().map(to_json).collect::<Value>() }),
            text,
        )?;
        Ok(Exit::Success)
    }
}

pub(super) fn resolve(flags: WorkspaceFlags, context: &Context) -> anyhow::Result<Arc<ModuleGraph>> {
    let graph = context.open(flags.options(&context.invocation)?.for_report())?.modules()?;
    graph.context("this workspace uses no modules; `repofetch list` shows its repositories")
}

pub(super) fn title(module: &Module) -> String {
    let name = &module.file.name;
    match module.registry_version() {
        Some(version) => format!("{name}@{version}"),
        None if module.repo.is_main() => format!("{name} (root)").trim_start().to_owned(),
        None if module.is_builtin() => format!("{name} (built in)"),
        None => format!("{name}@_"),
    }
}

pub(super) fn to_json(module: &Module) -> Value {
    json!({ "name": module.file.name, "version": module.registry_version(), "repository": module.repo.to_string() })
}
