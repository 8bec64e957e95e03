//! Reads a patch into one section for each file. Text between sections is passed over.

use std::path::PathBuf;

use super::hunk::{self, Hunk, Line};
use super::names::{FileLine, split_git_names, stripped, to_path, unquoted};
use super::{Error, Problem};

pub(super) struct Section<'a> {
    /// Where it starts in the patch.
    pub(super) line: usize,
    /// `None` if the file is created.
    pub(super) old: Option<PathBuf>,
    /// `None` if the file is deleted.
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
    Plain,
    Executable,
    Link,
}

/// The lines between `diff --git` and `---`.
#[derive(Default)]
struct GitHeader {
    names: Option<(Vec<u8>, Vec<u8>)>,
    /// The names on `rename` or `copy` lines, which have no prefix to strip.
    moved: Option<(Vec<u8>, Vec<u8>)>,
    operation: Option<Operation>,
    old_kind: Option<Kind>,
    new_kind: Option<Kind>,
    creates: bool,
    deletes: bool,
}

struct Parser<'a> {
    lines: Vec<&'a [u8]>,
    /// How many lines are read, and so the number of the last one.
    read: usize,
    strip: usize,
}

pub(super) fn parse(patch: &[u8], strip: usize) -> Result<Vec<Section<'_>>, Error> {
    let mut parser = Parser { lines: hunk::lines(patch).collect(), read: 0, strip };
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

impl<'a> Parser<'a> {
    /// `None` for one that changes nothing.
    fn section(&mut self) -> Result<Option<Section<'a>>, Error> {
        let line = self.read + 1;
        let git = self.git_header()?;
        let file_lines = self.file_lines();
        let hunks = if file_lines.is_some() { self.hunks()? } else { Vec::new() };
        if hunks.is_empty() && git.operation.is_none() && git.new_kind.is_none() && !git.deletes {
            return match file_lines {
                Some(_) => Err(self.malformed("no hunk follows these `---` and `+++` lines")),
                None => Ok(None),
            };
        }
        let (old, new) = self.paths(&git, file_lines).map_err(|problem| problem.at(line))?;
        Ok(Some(Section {
            line,
            old: old.filter(|_| !git.creates),
            new,
            operation: git.operation.unwrap_or(Operation::Edit),
            kind: git.new_kind,
            patches_link: git.old_kind == Some(Kind::Link),
            hunks,
        }))
    }

    fn paths(
        &self,
        git: &GitHeader,
        file_lines: Option<(FileLine, FileLine)>,
    ) -> Result<(Option<PathBuf>, Option<PathBuf>), Problem> {
        let path = |name: Option<&Vec<u8>>| name.map(|name| stripped(name, self.strip)).transpose();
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
        let paths =
            names.and_then(|(old, new)| Ok((path(Some(old))?, path(Some(new).filter(|_| !git.deletes))?)));
        match &git.moved {
            Some((from, to)) if paths.is_err() => Ok((Some(to_path(from)), Some(to_path(to)))),
            _ => paths,
        }
    }

    fn git_header(&mut self) -> Result<GitHeader, Error> {
        let mut git = GitHeader::default();
        let Some(names) = self.take(b"diff --git ") else { return Ok(git) };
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
            git.operation = git.operation.or(Some(Operation::Binary));
        }
        git.names = split_git_names(names, git.moved.as_ref());
        Ok(git)
    }

    /// Of a file's permissions, only whether its owner may run it counts.
    fn kind(&self, mode: &[u8]) -> Result<Kind, Error> {
        match str::from_utf8(mode).ok().and_then(|digits| u32::from_str_radix(digits.trim(), 8).ok()) {
            Some(0o120_000) => Ok(Kind::Link),
            Some(mode) if mode & 0o100 != 0 => Ok(Kind::Executable),
            Some(_) => Ok(Kind::Plain),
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

    fn hunks(&mut self) -> Result<Vec<Hunk<'a>>, Error> {
        let mut hunks = Vec::new();
        while let Some(header) = self.peek(0).and_then(hunk_header) {
            self.read += 1;
            hunks.push(self.hunk(header)?);
            while self.peek(0).is_some_and(|line| line.is_empty()) {
                self.read += 1;
            }
        }
        hunks.sort_by_key(|hunk| hunk.start);
        Ok(hunks)
    }

    fn hunk(&mut self, header: HunkHeader) -> Result<Hunk<'a>, Error> {
        let HunkHeader { start, mut old_count, mut new_count } = header;
        let mut hunk = Hunk { line: self.read, start, lines: Vec::new(), keeps_open_end: false };
        let mut old_end_is_open = false;
        while old_count > 0 || new_count > 0 {
            let text =
                self.peek(0).ok_or_else(|| self.malformed("the patch ends in the middle of a hunk"))?;
            self.read += 1;
            let (line, old, new) = match text {
                [b'\\', ..] => {
                    old_end_is_open = true;
                    continue;
                }
                [b'-', text @ ..] => (Some(Line::Removed(text)), 1, 0),
                [b'+', text @ ..] => (Some(Line::Added(text)), 0, 1),
                // Editors trim the space from an empty line.
                [b' ', text @ ..] | text @ [] => (Some(Line::Context(text)), 1, 1),
                _ => (None, 0, 0),
            };
            let line = line.filter(|_| old <= old_count && new <= new_count);
            hunk.lines.push(line.ok_or_else(|| {
                self.malformed("this line does not fit the counts in the hunk's `@@` line")
            })?);
            (old_count, new_count) = (old_count - old, new_count - new);
        }
        hunk.keeps_open_end = self.take(b"\\").is_some() && old_end_is_open;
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
    words.next()?.starts_with(b"@@").then_some(HunkHeader { start, old_count, new_count })
}
