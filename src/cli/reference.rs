//! The reference of all flags, as Markdown.

use std::fmt::Write;

use clap::{Arg, Command};
use indexmap::IndexMap;

const INTRODUCTION: &str = "\
# Flags

<!-- Made by `repofetch man --markdown`. To change it, change the flags' doc comments. -->

[Commands](commands.md#flags-and-rc-files) tells how flags are spelt, and which rc files hold them.
";

pub(super) fn markdown(mut root: Command) -> Result<String, std::fmt::Error> {
    root.build();
    let mut commands = Vec::new();
    gather(&root, "", &mut commands);
    // The commands that take each flag, by its heading and its row.
    let mut takers = IndexMap::<_, Vec<&str>>::new();
    for (name, command) in &commands {
        let is_listed = |arg: &&Arg| arg.get_long().is_some() && !arg.is_hide_set() && arg.get_id() != "help";
        for arg in command.get_arguments().filter(is_listed) {
            takers
                .entry((arg.get_help_heading().unwrap_or("Single commands"), row(arg)))
                .or_default()
                .push(name);
        }
    }
    let mut sections = IndexMap::<_, IndexMap<_, Vec<_>>>::new();
    for ((heading, row), names) in takers {
        sections.entry(heading).or_default().entry(names).or_default().push(row);
    }
    let mut text = INTRODUCTION.to_owned();
    for (heading, tables) in sections {
        writeln!(text, "\n## {heading}")?;
        for (names, rows) in tables {
            let whom = if names.len() == commands.len() {
                "every command".to_owned()
            } else {
                format!("`{}`", names.join("`, `"))
            };
            writeln!(text, "\nFor {whom}:\n\n| Flag | Effect |\n|---|---|\n{}", rows.join("\n"))?;
        }
    }
    Ok(text)
}

/// The commands that have no subcommands, under names such as `cache gc`.
fn gather<'a>(parent: &'a Command, prefix: &str, commands: &mut Vec<(String, &'a Command)>) {
    for command in parent.get_subcommands().filter(|one| !one.is_hide_set() && one.get_name() != "help") {
        let name = format!("{prefix}{}", command.get_name());
        if command.has_subcommands() {
            gather(command, &format!("{name} "), commands);
        } else {
            commands.push((name, command));
        }
    }
}

fn row(arg: &Arg) -> String {
    let mut spelling = format!("--{}", arg.get_long().unwrap_or_default());
    let mut effect = arg.get_help().map(ToString::to_string).unwrap_or_default();
    if arg.get_action().takes_values() {
        let choices = arg.get_possible_values();
        let choices: Vec<_> =
            choices.iter().filter(|one| !one.is_hide_set()).map(|one| one.get_name()).collect();
        let name = arg.get_value_names().and_then(<[_]>::first).map_or("VALUE", |name| name.as_str());
        spelling += &format!("={}", if choices.is_empty() { name.to_owned() } else { choices.join("|") });
        if let Some(default) = arg.get_default_values().first() {
            effect += &format!(" [default: {}]", default.display());
        }
    }
    let short = arg.get_short().map(|letter| format!(", `-{letter}`")).unwrap_or_default();
    format!(
        "| `{}`{short} | {} |",
        spelling.replace('|', "\\|"),
        effect.replace('|', "\\|").replace('*', "\\*")
    )
}
