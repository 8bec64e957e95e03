//! `graph`.

use std::fmt::Write;

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::modules::{resolve, title, to_json};
use super::{Context, Exit};
use crate::config::WorkspaceFlags;
use crate::workspace::Module;

#[derive(clap::Args)]
#[command(rename_all = "snake_case", after_help = EXAMPLES)]
pub(super) struct Graph {
    /// Print it for Graphviz
    #[arg(long)]
    dot: bool,
    /// Include @bazel_tools, and what only that needs
    #[arg(long)]
    include_builtin: bool,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
Examples:
  repofetch graph
  repofetch graph --dot | dot -Tsvg > modules.svg";

impl Graph {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let graph = resolve(self.workspace, context)?;
        let view = View { modules: &graph.modules, include_builtin: self.include_builtin };
        let text = if self.dot { view.dot()? } else { view.tree()? };
        let describe = |position: usize| {
            let mut fields = to_json(&view.modules[position]);
            fields["needs"] = view.needs(position).map(|need| view.modules[need].repo.to_string()).collect();
            fields
        };
        context.console.print_either(
            &json!({ "modules": view.reached().into_iter().map(describe).collect::<Value>() }),
            text,
        )?;
        Ok(Exit::Success)
    }
}

/// The modules to show, by position. The root is at 0.
struct View<'a> {
    modules: &'a [Module],
    include_builtin: bool,
}

impl View<'_> {
    fn needs(&self, position: usize) -> impl DoubleEndedIterator<Item = usize> {
        let needs = self.modules[position].deps.iter().copied();
        needs.filter(|need| self.include_builtin || !self.modules[*need].is_builtin())
    }

    /// Breadth-first, each with the module through which it is first reached.
    fn reached_through(&self) -> IndexMap<usize, usize> {
        let mut reached = IndexMap::from([(0, usize::MAX)]);
        for next in 0.. {
            let Some((&position, _)) = reached.get_index(next) else { break };
            self.needs(position).for_each(|need| _ = reached.entry(need).or_insert(position));
        }
        reached
    }

    fn reached(&self) -> Vec<usize> {
        self.reached_through().into_keys().collect()
    }

    /// A module's own needs stand where it is nearest to the root. Elsewhere it has a `*`.
    fn tree(&self) -> Result<String, std::fmt::Error> {
        let (mut text, mut parents) = (String::new(), self.reached_through());
        let mut stack = vec![(0, usize::MAX, String::new(), String::new())];
        while let Some((position, parent, branch, indent)) = stack.pop() {
            let is_expanded =
                parents.get(&position) == Some(&parent) && parents.swap_remove(&position).is_some();
            let mark = if !is_expanded && self.needs(position).next().is_some() { " *" } else { "" };
            writeln!(text, "{branch}{}{mark}", title(&self.modules[position]))?;
            for (from_last, need) in self.needs(position).rev().enumerate().filter(|_| is_expanded) {
                let (branch, trunk) =
                    if from_last == 0 { ("└── ", "    ") } else { ("├── ", "│   ") };
                stack.push((need, position, format!("{indent}{branch}"), format!("{indent}{trunk}")));
            }
        }
        Ok(text)
    }

    fn dot(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::from("digraph modules {\n  node [shape=box]\n");
        for position in self.reached() {
            writeln!(text, "  {position} [label={}]", quote_for_dot(&title(&self.modules[position])))?;
            self.needs(position).try_for_each(|need| writeln!(text, "  {position} -> {need}"))?;
        }
        Ok(text + "}\n")
    }
}

fn quote_for_dot(text: &str) -> String {
    format!(
        "\"{}\"",
        text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;").replace('\n', "\\n")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_stays_text() {
        assert_eq!(quote_for_dot("a\"]; \\N &lt;\n"), r#""a\"]; \\N &amp;lt;\n""#);
    }
}
