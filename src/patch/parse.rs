//! Reads a patch into one section for each file. Text between sections is passed over.

use std::path::PathBuf;

use super::hunk::{self, Hunk, Line};
use super::names::{FileLine, as_bazel_reads, split_git_names, stripped, to_path, unquoted};
use super::{Applied, Error, Options, Problem};

/// Bazel takes a line that starts with one of these for a part of the diff before it.
const HEADER_STARTS: [&str; 13] = [
    "--- ",
    "+++ ",
    "old mode ",
    "new mode ",
    "deleted file mode ",
    "new file mode ",
    "copy from ",
    "copy to ",
    "rename from ",
    "rename to ",
    "similarity index ",
    "dissimilarity index ",
    "index ",
];

pub(super) struct Section<'a> {
    /// The line of the patch at which the section starts.
    pub(super) line: usize,
    /// This is `None` if the file is created.
    pub(super) old: Option<PathBuf>,
    /// This is `None` if the file is deleted.
    pub(super) new: Option<PathBuf>,
    pub(super) operation: Operation,
    /// What the file becomes, if the patch says.
    pub(super) kind: Option<Kind>,
    /// Whether the old file is a link whose target is the text to patch.
    pub(super) patches_link: bool,
    pub(super) hunks: Vec<Hunk<'a>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Edit,
    Rename,
    Copy,
    /// The change is not given as text.
    Binary,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Of a file's permissions, only its owner's count: 4 to read, 2 to write and 1 to run.
    File {
        owner_may: u32,
    },
    Link,
}

/// The lines between `diff --git` and `---`.
#[derive(Default)]
struct GitHeader<'a> {
    /// What follows `diff --git `.
    line: Option<&'a [u8]>,
    names: Option<(Vec<u8>, Vec<u8>)>,
    /// The names on `rename` or `copy` lines, which have no prefix to strip.
    moved: Option<(Vec<u8>, Vec<u8>)>,
    operation: Option<Operation>,
    old_kind: Option<Kind>,
    new_kind: Option<Kind>,
    creates: bool,
    deletes: bool,
    is_binary: bool,
}

struct Parser<'a, 'b> {
    lines: Vec<&'a [u8]>,
    /// How many lines are read, and so the number of the last one.
    read: usize,
    options: Options,
    applied: &'b mut Applied,
}

pub(super) fn parse<'a>(
    patch: &'a [u8],
    options: &Options,
    applied: &mut Applied,
) -> Result<Vec<Section<'a>>, Error> {
    let mut parser = Parser { lines: hunk::lines(patch).collect(), read: 0, options: *options, applied };
    if parser.lines.iter().any(|line| line.contains(&b'\r')) {
        parser.applied.note_unlike_bazel("a lone CR");
    }
    let mut sections = Vec::new();
    while let Some(line) = parser.peek(0) {
        if line.starts_with(b"diff --git ") || parser.is_at_file_lines() {
            sections.extend(parser.section()?);
            continue;
        }
        parser.read += 1;
        if hunk_header(line).is_some() {
            return Err(parser.malformed("this hunk follows neither `---` and `+++` lines nor a whole hunk; check the counts in the `@@` line before it"));
        }
        if line.starts_with(b"--- ") || line.starts_with(b"+++ ") {
            parser.applied.note_unlike_bazel("a `---` or `+++` line without the other");
        }
        if line.starts_with(b"--- ")
            && parser.peek(0).is_some_and(|next| next.starts_with(b"***************"))
        {
            return Err(
                parser.malformed("this is a context diff; make it again with `diff -u`, or set `patch_tool`")
            );
        }
    }
    Ok(sections)
}

impl<'a> Parser<'a, '_> {
    /// Parses the diff of one file. Returns `None` if it changes nothing.
    fn section(&mut self) -> Result<Option<Section<'a>>, Error> {
        let line = self.read + 1;
        let git = self.git_header()?;
        let file_lines = self.file_lines();
        let hunks = if file_lines.is_some() { self.hunks(git.line.is_some())? } else { Vec::new() };
        if hunks.is_empty() && git.operation.is_none() && git.new_kind.is_none() && !git.deletes {
            return match file_lines {
                Some(_) => Err(self.malformed("no hunk follows these `---` and `+++` lines")),
                None => Ok(None),
            };
        }
        let (old, new) = self.paths(&git, file_lines.as_ref()).map_err(|problem| problem.at(line))?;
        if git.is_binary && git.operation != Some(Operation::Binary) {
            let name = new.as_ref().or(old.as_ref()).cloned().unwrap_or_default();
            self.applied.warnings.push(format!("its binary diff of {name:?} is not applied"));
        }
        // Bazel passes over a binary diff too, unless it comes with a mode.
        let is_passed_over = git.operation == Some(Operation::Binary) && git.new_kind.is_none();
        if !is_passed_over && self.bazels_paths(&git, file_lines.as_ref()) != Some([old.clone(), new.clone()])
        {
            self.applied.note_unlike_bazel("an unusual file name, or a deletion without `+++ /dev/null`");
        }
        Ok(Some(Section {
            line,
            old: if git.creates { None } else { old },
            new,
            operation: git.operation.unwrap_or(Operation::Edit),
            kind: git.new_kind,
            patches_link: git.old_kind == Some(Kind::Link),
            hunks,
        }))
    }

    /// Returns the old and the new path that Bazel finds for a section, or `None` where it would fail.
    fn bazels_paths(
        &self,
        git: &GitHeader,
        file_lines: Option<&(FileLine, FileLine)>,
    ) -> Option<[Option<PathBuf>; 2]> {
        let path = |name: &[u8]| as_bazel_reads(name, self.options.strip);
        let mut words = git.line.unwrap_or_default().split(|byte| *byte == b' ');
        let mut git_name = || words.next().and_then(path);
        let Some((old, new)) = file_lines else { return Some([Some(git_name()?), Some(git_name()?)]) };
        let side = |line: &FileLine| {
            if line.raw_name == b"/dev/null" { Some(None) } else { path(&line.raw_name).map(Some) }
        };
        Some([side(old)?, side(new)?])
    }

    /// Returns a section's old and new path, stripped: from the `---` and `+++` lines, or else from git's header.
    fn paths(
        &self,
        git: &GitHeader,
        file_lines: Option<&(FileLine, FileLine)>,
    ) -> Result<(Option<PathBuf>, Option<PathBuf>), Problem> {
        let path = |name: Option<&Vec<u8>>| name.map(|name| stripped(name, self.options.strip)).transpose();
        if let Some((old, new)) = file_lines {
            return match (path(old.name.as_ref())?, path(new.name.as_ref())?) {
                (None, None) => Err(Problem::Malformed("both files are /dev/null")),
                (Some(old_path), Some(_)) if new.is_dated_absent && !old.is_dated_absent => {
                    Ok((Some(old_path), None))
                }
                paths => Ok(paths),
            };
        }
        let names = git.names.as_ref().ok_or(Problem::Malformed("`diff --git` needs two names"));
        let paths = names
            .and_then(|(old, new)| Ok((path(Some(old))?, if git.deletes { None } else { path(Some(new))? })));
        match &git.moved {
            Some((from, to)) if paths.is_err() => Ok((Some(to_path(from)), Some(to_path(to)))),
            _ => paths,
        }
    }

    fn git_header(&mut self) -> Result<GitHeader<'a>, Error> {
        let mut git = GitHeader::default();
        let Some(names) = self.take(b"diff --git ") else { return Ok(git) };
        git.line = Some(names);
        let (mut from, mut to) = (None, None);
        loop {
            if let Some(mode) = self.take(b"new file mode ") {
                (git.new_kind, git.creates) = (Some(self.kind(mode)?), true);
            } else if let Some(mode) = self.take(b"new mode ") {
                git.new_kind = Some(self.kind(mode)?);
            } else if let Some(mode) = self.take(b"deleted file mode ") {
                (git.old_kind, git.deletes) = (self.kind(mode).ok(), true);
            } else if let Some(rest) = self.take(b"old mode ").or_else(|| self.take(b"index ")) {
                git.old_kind = git.old_kind.or(rest.ends_with(b" 120000").then_some(Kind::Link));
            } else if let Some(name) = self.take(b"rename from ") {
                from = Some((Operation::Rename, unquoted(name)));
            } else if let Some(name) = self.take(b"copy from ") {
                from = Some((Operation::Copy, unquoted(name)));
            } else if let Some(name) = self.take(b"rename to ").or_else(|| self.take(b"copy to ")) {
                to = Some(unquoted(name));
            } else if self.take(b"similarity index ").or_else(|| self.take(b"dissimilarity index ")).is_none()
            {
                break;
            }
        }
        if let Some(((operation, from), to)) = from.zip(to) {
            (git.operation, git.moved) = (Some(operation), Some((from, to)));
        }
        if self.take(b"GIT binary patch").or_else(|| self.take(b"Binary files ")).is_some() {
            git.is_binary = true;
            git.operation = git.operation.or(Some(Operation::Binary));
        }
        git.names = split_git_names(names, git.moved.as_ref());
        Ok(git)
    }

    fn kind(&mut self, mode: &[u8]) -> Result<Kind, Error> {
        if mode.trim_ascii_end().len() != "100644".len() {
            self.applied.note_unlike_bazel("a mode that does not have six digits");
        }
        match str::from_utf8(mode).ok().and_then(|digits| u32::from_str_radix(digits.trim(), 8).ok()) {
            Some(0o120_000) => Ok(Kind::Link),
            Some(mode) => Ok(Kind::File { owner_may: mode >> 6 & 7 }),
            None => Err(self.malformed("the mode is not an octal number")),
        }
    }

    fn is_at_file_lines(&self) -> bool {
        self.peek(0)
            .zip(self.peek(1))
            .is_some_and(|(old, new)| old.starts_with(b"--- ") && new.starts_with(b"+++ "))
    }

    fn file_lines(&mut self) -> Option<(FileLine, FileLine)> {
        if !self.is_at_file_lines() {
            return None;
        }
        Some((FileLine::parse(self.take(b"--- ")?), FileLine::parse(self.take(b"+++ ")?)))
    }

    fn hunks(&mut self, is_git: bool) -> Result<Vec<Hunk<'a>>, Error> {
        let mut hunks = Vec::new();
        // Whether a line has come at which Bazel ends the diff of this file.
        let mut has_ended = false;
        while let Some(header) = self.peek(0).and_then(hunk_header) {
            if has_ended || !header.is_plain {
                self.applied.note_unlike_bazel("a hunk after a blank line, or with an unusual `@@` line");
            }
            self.read += 1;
            hunks.push(self.hunk(header)?);
            has_ended = self.lines[self.read - 1].starts_with(b"\\") && !self.options.bazel_skips_markers;
            while self.peek(0).is_some_and(|line| line.is_empty()) {
                self.read += 1;
                has_ended = true;
            }
        }
        let starts = if is_git { &HEADER_STARTS[..] } else { &HEADER_STARTS[..2] };
        if !has_ended
            && self.peek(0).is_some_and(|line| starts.iter().any(|start| line.starts_with(start.as_bytes())))
        {
            self.applied.note_unlike_bazel("the diffs of two files with no line between them");
        }
        hunks.sort_by_key(|hunk| hunk.start);
        Ok(hunks)
    }

    fn hunk(&mut self, header: HunkHeader) -> Result<Hunk<'a>, Error> {
        let HunkHeader { start, mut old_count, mut new_count, .. } = header;
        let mut hunk = Hunk { line: self.read, start, lines: Vec::new(), keeps_missing_newline: false };
        let mut old_lacks_newline = false;
        while old_count > 0 || new_count > 0 {
            let text =
                self.peek(0).ok_or_else(|| self.malformed("the patch ends in the middle of a hunk"))?;
            self.read += 1;
            if !hunk::bazel_reads_alike(text) {
                self.applied.note_unlike_bazel("a line that is not UTF-8");
            }
            let (line, old, new) = match text {
                [b'\\', ..] => {
                    if !self.options.bazel_skips_markers {
                        self.applied.note_unlike_bazel("`\\ No newline at end of file` inside a hunk");
                    }
                    old_lacks_newline = true;
                    continue;
                }
                [b'-', text @ ..] if old_count > 0 => (Line::Removed(text), 1, 0),
                [b'+', text @ ..] if new_count > 0 => (Line::Added(text), 0, 1),
                // Editors trim the space from an empty line.
                [b' ', text @ ..] | text @ [] if old_count > 0 && new_count > 0 => {
                    (Line::Context(text), 1, 1)
                }
                _ => return Err(self.malformed("this line does not fit the counts in the hunk's `@@` line")),
            };
            hunk.lines.push(line);
            (old_count, new_count) = (old_count - old, new_count - new);
        }
        hunk.keeps_missing_newline = self.take(b"\\").is_some() && old_lacks_newline;
        Ok(hunk)
    }

    fn peek(&self, ahead: usize) -> Option<&'a [u8]> {
        self.lines.get(self.read + ahead).copied()
    }

    /// Reads the next line if it starts with `prefix`, and returns the rest of it.
    fn take(&mut self, prefix: &[u8]) -> Option<&'a [u8]> {
        self.peek(0)?.strip_prefix(prefix).inspect(|_| self.read += 1)
    }

    fn malformed(&self, reason: &'static str) -> Error {
        Problem::Malformed(reason).at(self.read)
    }
}

struct HunkHeader {
    start: usize,
    old_count: usize,
    new_count: usize,
    /// Whether Bazel accepts the header too.
    is_plain: bool,
}

/// Reads `@@ -START[,COUNT] +START[,COUNT] @@`.
fn hunk_header(line: &[u8]) -> Option<HunkHeader> {
    let mut words = line.strip_prefix(b"@@")?.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let mut range = |sign: char| {
        let range = str::from_utf8(words.next()?).ok()?.strip_prefix(sign)?;
        let (start, count) = range.split_once(',').unwrap_or((range, "1"));
        Some((start.parse::<u32>().ok()? as usize, count.parse::<u32>().ok()? as usize))
    };
    let ((first_line, old_count), (_, new_count)) = (range('-')?, range('+')?);
    // An empty range is named by the line before it.
    let start = if old_count == 0 { first_line } else { first_line.saturating_sub(1) };
    let is_plain =
        line[2].is_ascii_whitespace() && old_count + new_count > 0 && first_line <= i32::MAX as usize;
    words.next()?.starts_with(b"@@").then_some(HunkHeader { start, old_count, new_count, is_plain })
}
