//! Shows failures so that they fit a log: each cause once, and the full text in a file.

use std::collections::HashSet;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use indexmap::IndexMap;

use super::console::Console;
use super::describe;
use super::values::{counted, some_of};
use crate::failure::causes;
use crate::label::RepoName;
use crate::redact::redact;

/// In the output base.
const LOG_FILE: &str = "failures.log";

const MAX_CAUSES: usize = 8;
/// The lines that all causes share, unless that leaves too few for each.
const LINES_IN_ALL: usize = 60;
const MIN_LINES_EACH: usize = 10;
const MAX_LINE_LENGTH: usize = 2000;

/// What failed, such as `@@name`, and why.
pub(super) type Failed<'a> = (String, &'a anyhow::Error);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Severity {
    Error,
    /// They do not fail the command.
    Warning,
}

pub(super) fn show(console: &Console, failures: &[Failed<'_>], severity: Severity, output_base: &Path) {
    let say = |text: &str| match severity {
        Severity::Error => console.error(text),
        Severity::Warning => console.warn(text),
    };
    let texts = distinct_texts(failures);
    if console.is_verbose() {
        return texts.iter().for_each(|text| say(text));
    }
    let mut groups = IndexMap::<_, Vec<_>>::new();
    for failed in failures {
        groups.entry(cause_of(failed)).or_default().push(failed);
    }
    groups.sort_by(|_, one, _, other| other.len().cmp(&one.len()));
    let lines_each = (LINES_IN_ALL / groups.len().max(1)).max(MIN_LINES_EACH);
    let mut shown_whole = HashSet::new();
    for group in groups.values().take(MAX_CAUSES) {
        let text = abridge(&describe(group[0].1), lines_each);
        match group.len() {
            1 => say(&text),
            count => {
                let names = some_of(group.iter().map(|(name, _)| name));
                say(&format!(
                    "{count} failed for the same reason: {names}\n  {}",
                    text.replace('\n', "\n  ")
                ));
            }
        }
        shown_whole.insert(text);
    }
    let others: Vec<_> = groups.values().skip(MAX_CAUSES).flatten().map(|(name, _)| name).collect();
    if !others.is_empty() {
        let reasons = counted(groups.len() - MAX_CAUSES, "other reason", "other reasons");
        say(&format!("{} more failed for {reasons}: {}", others.len(), some_of(others)));
    }
    if !texts.iter().all(|text| shown_whole.contains(text)) {
        match save(&texts, output_base) {
            Some(path) => console.note(format_args!("the full text is in {}", path.display())),
            None => console.note("--verbose shows the full text"),
        }
    }
}

/// An extension that fails takes all of its repositories with it, in the same words.
fn distinct_texts(failures: &[Failed<'_>]) -> Vec<String> {
    let texts: indexmap::IndexSet<_> = failures.iter().map(|(_, error)| describe(error)).collect();
    texts.into_iter().collect()
}

/// Only its owner may read the file: a failing program may have printed anything.
pub(super) fn save(texts: &[String], output_base: &Path) -> Option<PathBuf> {
    let path = output_base.join(LOG_FILE);
    let mut file =
        std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&path).ok()?;
    writeln!(file, "{}", texts.join("\n\n")).ok().map(|()| path)
}

/// What went wrong in the end, without the way that led there.
pub(super) fn innermost(error: &anyhow::Error) -> String {
    redact(&causes(error).last().map(ToString::to_string).unwrap_or_default())
}

/// The words of the innermost error, less those that differ from one repository to the next.
fn cause_of((name, error): &Failed<'_>) -> String {
    let own_name = RepoName::last_part(name.rsplit('@').next().unwrap_or_default());
    let is_common = |word: &&str| {
        let bare = word.trim_matches(|c: char| !c.is_alphanumeric());
        let is_figure = bare.len() > 5 && bare.contains(|c: char| c.is_ascii_digit());
        bare != own_name && !is_figure && !word.contains(['/', '@']) && !RepoName::has_separator(word)
    };
    innermost(error).split_whitespace().filter(is_common).collect::<Vec<_>>().join(" ")
}

/// The start says what failed, and the end of a program's output says why.
fn abridge(text: &str, max_lines: usize) -> String {
    let shorten = |line: &str| match line.char_indices().nth(MAX_LINE_LENGTH) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line.to_owned(),
    };
    let mut lines: Vec<_> = text.split('\n').map(shorten).collect();
    if lines.len() > max_lines + 1 {
        let left_out = max_lines / 2..lines.len() - max_lines / 2;
        lines.splice(left_out.clone(), [format!("  … {} lines …", left_out.len())]);
    }
    lines.join("\n")
}
