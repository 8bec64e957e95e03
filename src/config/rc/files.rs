//! Finds the rc files and follows their imports.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{env, io};

use super::syntax;
use crate::byte_text::{readable, to_os_string, widen};
use crate::config::Usage;
use crate::config::origin::Origin;
use crate::config::places::Places;
use crate::config::spelling::{Flag, is_on};
use crate::release::{Feature, Release};
use crate::text;

const MAX_FILE_SIZE: u64 = 16 << 20;
const MAX_IMPORTS: usize = 10_000;
const MAX_IMPORT_DEPTH: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RcKind {
    /// Most of a `.bazelrc` is not about fetching, so unknown flags are skipped.
    Bazel,
    /// In a `.repofetchrc`, an unknown word is an error.
    Own,
}

/// A line `command[:config] words…`.
#[derive(Debug)]
pub(super) struct RcEntry {
    pub(super) kind: RcKind,
    pub(super) command: String,
    pub(super) config: Option<String>,
    pub(super) words: Vec<OsString>,
    pub(super) origin: Origin,
}

/// Reads the files of these kinds, except those that the command line's `flags` turn off. Without a `release`, what
/// only some releases read is left out, and the boolean tells whether that happened.
pub(super) fn read(
    kinds: &[RcKind],
    flags: &[Flag],
    places: &Places,
    release: Option<&Release>,
) -> anyhow::Result<(Vec<RcEntry>, bool)> {
    let mut reader = FileReader {
        places,
        release,
        depends_on_release: false,
        entries: Vec::new(),
        open: Vec::new(),
        imports: 0,
    };
    if is_on(flags, "ignore_all_rc_files") {
        return Ok((Vec::new(), false));
    }
    for &kind in kinds {
        let mut seen = Vec::new();
        let listed = match env::var("BAZELRC") {
            Ok(list)
                if kind == RcKind::Bazel
                    && !list.is_empty()
                    && reader.release_has(Feature::RcFilesInVariable) =>
            {
                list
            }
            _ => String::new(),
        };
        for (path, presence) in top_level_files(kind, flags, &listed, places) {
            let contents = match read_wide(&path) {
                Ok(contents) => contents,
                Err(error) if presence == Presence::Required || is_too_large(&error) => {
                    return Err(Usage::error(error));
                }
                Err(_) => continue,
            };
            // The workspace may be the home directory.
            let real_path = real_path(&path);
            if !seen.contains(&real_path) {
                seen.push(real_path);
                reader.add(kind, &path, &contents)?;
            }
        }
    }
    Ok((reader.entries, reader.depends_on_release))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    Required,
    Optional,
}

/// Lists the files to read, without their imports. `listed` is the value of `$BAZELRC`, a list with commas.
fn top_level_files(kind: RcKind, flags: &[Flag], listed: &str, places: &Places) -> Vec<(PathBuf, Presence)> {
    let (system, name) = match kind {
        RcKind::Bazel => (Some(PathBuf::from("/etc/bazel.bazelrc")), ".bazelrc"),
        RcKind::Own => (None, ".repofetchrc"),
    };
    let usual = [
        ("nosystem_rc", system),
        ("noworkspace_rc", places.workspace.as_ref().map(|directory| directory.join(name))),
        ("nohome_rc", places.home.as_ref().map(|directory| directory.join(name))),
    ];
    let usual = usual.into_iter().filter(|(switch, _)| !is_on(flags, switch));
    let mut files: Vec<_> = usual.filter_map(|(_, path)| Some((path?, Presence::Optional))).collect();
    if kind == RcKind::Bazel {
        let listed = listed.split(',').filter(|path| !path.is_empty()).map(Path::new);
        let named = flags.iter().filter_map(|flag| flag.value_of("bazelrc")).map(Path::new);
        let named = named.take_while(|&path| path != "/dev/null");
        files.extend(listed.chain(named).map(|path| (places.resolve(path), Presence::Required)));
    }
    files
}

/// Returns one character for each byte, since Bazel passes the bytes of a value on whatever their encoding is.
fn read_wide(path: &Path) -> io::Result<String> {
    let text = widen(&text::unmark(&text::read_bytes(path, MAX_FILE_SIZE)?)).into_owned();
    // Otherwise a file with only carriage returns would be one line, and often one comment.
    Ok(if text.contains('\n') { text } else { text.replace('\r', "\n") })
}

/// Tells whether a file exceeds our limit. It must not be skipped like an unreadable one, since Bazel would read it.
fn is_too_large(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::FileTooLarge
}

fn real_path(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}

struct FileReader<'a> {
    places: &'a Places,
    release: Option<&'a Release>,
    depends_on_release: bool,
    entries: Vec<RcEntry>,
    /// The chain of files whose imports are being followed.
    open: Vec<Rc<Path>>,
    imports: usize,
}

impl FileReader<'_> {
    fn add(&mut self, kind: RcKind, path: &Path, contents: &str) -> anyhow::Result<()> {
        let file: Rc<Path> = path.into();
        self.open.push(Rc::clone(&file));
        for syntax::Line { number, mut words } in syntax::lines(contents) {
            let origin = Origin { file: Rc::clone(&file), line: number };
            let head = readable(&words.remove(0));
            match (head.as_str(), words.as_slice()) {
                ("import", [path]) => self.import(kind, path, Presence::Required, &origin)?,
                ("try-import", [path]) => self.import(kind, path, Presence::Optional, &origin)?,
                ("import" | "try-import", _) => return Err(origin.error(format!("{head} takes one path"))),
                ("try-import-if-bazel-version", [condition, path]) => {
                    let version = self.release.map(Release::numbers).unwrap_or_default();
                    let holds = version_satisfies(version, condition).ok_or_else(|| {
                        origin.error(format!(
                            "{} is not a condition such as >=8.1.0 or ~7",
                            readable(condition)
                        ))
                    })?;
                    let is_known = self.release_has(Feature::ConditionalImports);
                    if holds && (is_known || (kind == RcKind::Own && self.release.is_some())) {
                        self.import(kind, path, Presence::Optional, &origin)?;
                    }
                }
                ("try-import-if-bazel-version", _) => {
                    return Err(origin.error(format!("{head} takes a condition and a path")));
                }
                _ => {
                    let (command, config) =
                        head.split_once(':').map_or((&*head, None), |(a, b)| (a, Some(b)));
                    let config = match (kind, command, config) {
                        // Bazel takes the name of a system here, and never that of a `--config`.
                        (RcKind::Bazel, "startup", Some(system)) => {
                            if system != env::consts::OS || !self.release_has(Feature::StartupForSystem) {
                                continue;
                            }
                            None
                        }
                        _ => config,
                    };
                    let (command, config) = (command.to_owned(), config.map(str::to_owned));
                    let words = words.iter().map(|word| to_os_string(word)).collect();
                    self.entries.push(RcEntry { kind, command, config, words, origin });
                }
            }
        }
        self.open.pop();
        Ok(())
    }

    fn import(
        &mut self,
        kind: RcKind,
        path: &str,
        presence: Presence,
        origin: &Origin,
    ) -> anyhow::Result<()> {
        // A home rc file may import from the workspace, and some commands work outside any.
        if path.starts_with("%workspace%") && self.places.workspace.is_none() {
            return Ok(());
        }
        // Bazel does not expand `~` in an import.
        let is_literal = kind == RcKind::Bazel && path.starts_with('~');
        let start = if is_literal { "./" } else { "" };
        let path = self.places.resolve(to_os_string(&format!("{start}{path}")));
        let contents = match read_wide(&path) {
            Ok(contents) => contents,
            Err(error) if is_too_large(&error) => return Err(origin.error(error)),
            Err(_) if presence == Presence::Optional => return Ok(()),
            Err(error) => return Err(origin.error(format!("{error}; use try-import if it may be absent"))),
        };
        let imported = real_path(&path);
        if self.open.iter().any(|open| real_path(open) == imported) {
            let chain: String = self.open.iter().map(|open| format!("{} -> ", open.display())).collect();
            return Err(origin.error(format!("the imports form a loop: {chain}{}", path.display())));
        }
        self.imports += 1;
        if self.imports > MAX_IMPORTS || self.open.len() > MAX_IMPORT_DEPTH {
            return Err(origin
                .error(format!("more than {MAX_IMPORTS} imports, or {MAX_IMPORT_DEPTH} levels of them")));
        }
        self.add(kind, &path, &contents)
    }

    /// Tells whether the release has a feature. If the release is not known yet, this returns false and notes that the
    /// files must be read again.
    fn release_has(&mut self, feature: Feature) -> bool {
        self.depends_on_release |= self.release.is_none();
        self.release.is_some_and(|release| release.has(feature))
    }
}

/// Tests a version against a condition such as `>=8.1.0`. Returns `None` if the condition is malformed.
fn version_satisfies(version: [u32; 3], condition: &str) -> Option<bool> {
    let (operator, bound) = condition.split_at(condition.find(|c: char| c.is_ascii_digit())?);
    let numeric = bound.split(|c: char| !c.is_ascii_digit() && c != '.').next()?;
    let mut bound: Vec<u32> = numeric.split('.').map_while(|number| number.parse().ok()).collect();
    let same_series = version.iter().zip(&bound).take(2).all(|(ours, theirs)| ours == theirs);
    bound.resize(3, 0);
    let order = version.as_slice().cmp(&bound);
    match operator {
        "<" => Some(order.is_lt()),
        "<=" => Some(order.is_le()),
        ">" => Some(order.is_gt()),
        ">=" => Some(order.is_ge()),
        "==" => Some(order.is_eq()),
        "!=" => Some(order.is_ne()),
        "~" => Some(same_series && order.is_ge()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conditions_compare_numbers() {
        for holds in [">=8", ">8.2.0", "<8.10", "<=8.2.1", "==8.2.1", "!=8.2", "~8", "~8.2", "~8.2.1"] {
            assert_eq!(version_satisfies([8, 2, 1], holds), Some(true), "{holds}");
        }
        for fails in ["<8", ">=9.0.0", "==8.2", "~7", "~8.1", "~8.2.2"] {
            assert_eq!(version_satisfies([8, 2, 1], fails), Some(false), "{fails}");
        }
        for malformed in ["8", "=>8", ">=", ""] {
            assert_eq!(version_satisfies([8, 2, 1], malformed), None, "{malformed}");
        }
    }
}
