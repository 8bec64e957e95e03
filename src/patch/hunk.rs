//! Finds where hunks fit in a text, and applies them.

use std::ops::Range;
use std::path::Path;

use super::{Applied, Error, Problem};

pub(super) struct Hunk<'a> {
    /// The line number of its `@@` header in the patch.
    pub(super) line: usize,
    /// How many lines of the old text come before it.
    pub(super) start: usize,
    pub(super) lines: Vec<Line<'a>>,
    /// Neither the old text nor the new one ends with a newline, and their last lines differ.
    pub(super) keeps_missing_newline: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Line<'a> {
    Context(&'a [u8]),
    Removed(&'a [u8]),
    Added(&'a [u8]),
}

/// Splits a text into lines, without their LF or CRLF.
pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|byte| *byte == b'\n').map(|line| {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        line.strip_suffix(b"\r").unwrap_or(line)
    })
}

/// Whether Bazel, which decodes a text as UTF-8 and also ends a line at a lone CR, sees the lines that we see.
pub(super) fn bazel_reads_alike(line: &[u8]) -> bool {
    !line.contains(&b'\r') && str::from_utf8(line).is_ok()
}

/// `hunks` are in the order of their starts. Without any, the text stays as it is, to the byte.
///
/// As in Bazel, the last hunk goes first, so that each is sought at the line that it names.
pub(super) fn apply(
    hunks: &[Hunk],
    fuzz: usize,
    name: &Path,
    text: Vec<u8>,
    applied: &mut Applied,
) -> Result<Vec<u8>, Error> {
    let mut lines: Vec<_> = lines(&text).collect();
    if !lines.iter().all(|line| bazel_reads_alike(line)) {
        applied.note_unlike_bazel("a change to a file that is not UTF-8, or has a lone CR");
    }
    let Some(last) = hunks.last() else {
        if text.contains(&b'\r') || text.last().is_some_and(|byte| *byte != b'\n') {
            applied.note_unlike_bazel("a new name or mode for a file whose line ends Bazel would rewrite");
        }
        return Ok(text);
    };
    let mut lacks_last_newline = false;
    for hunk in hunks.iter().rev() {
        let changed =
            hunk.locate(&lines, fuzz, applied).ok_or_else(|| hunk.mismatch(&lines, hunk.start, name))?;
        lacks_last_newline |=
            std::ptr::eq(hunk, last) && hunk.keeps_missing_newline && changed.end == lines.len();
        lines.splice(changed, hunk.changes().iter().filter_map(Line::kept));
    }
    if lacks_last_newline {
        applied.note_unlike_bazel("a last line that is to stay without a newline");
    } else {
        lines.push(b"");
    }
    Ok(lines.join(&b'\n'))
}

impl<'a> Hunk<'a> {
    pub(super) fn needs_old_text(&self) -> bool {
        self.lines.iter().any(|line| line.old().is_some())
    }

    fn leading_context(&self) -> usize {
        self.lines.iter().take_while(|line| matches!(line, Line::Context(_))).count()
    }

    /// The lines from the first change to the last.
    fn changes(&self) -> &[Line<'a>] {
        let end =
            self.lines.iter().rposition(|line| !matches!(line, Line::Context(_))).map_or(0, |last| last + 1);
        self.lines.get(self.leading_context()..end).unwrap_or_default()
    }

    /// Finds the lines of `text` that the changes replace. An exact match anywhere beats a fuzzy one, and then the
    /// nearest wins.
    fn locate(&self, text: &[&[u8]], max_fuzz: usize, applied: &mut Applied) -> Option<Range<usize>> {
        let old: Vec<_> = self.lines.iter().filter_map(Line::old).collect();
        if old.is_empty() {
            let at = self.start.min(text.len());
            if at != self.start.saturating_sub(1).min(text.len()) {
                applied.note_unlike_bazel("a hunk that adds lines without any context");
            }
            return Some(at..at);
        }
        let leading = self.leading_context();
        let trailing = self.lines.len() - leading - self.changes().len();
        (0..=max_fuzz.min(leading.max(trailing))).find_map(|fuzz| {
            let (before, after) = (fuzz.min(leading), fuzz.min(trailing));
            // Some line must match, or the hunk would fit any file.
            let wanted = &old[before..old.len() - after];
            let (_, all_but_last) = wanted.split_last()?;
            let expected = self.start + before;
            let last = text.len().checked_sub(wanted.len())?;
            if expected > last && text.ends_with(all_but_last) {
                // Bazel's search starts beyond the last place that fits, and runs off the end of the text there.
                applied.note_unlike_bazel("a hunk that names a line beyond the end of its file");
            }
            let found = nearest_first(expected, last).find(|at| text[*at..].starts_with(wanted))?;
            if fuzz > leading.min(trailing) {
                applied.note_unlike_bazel("a hunk with too little context for the fuzz that it needs");
            }
            Some(found + leading - before..found + wanted.len() - (trailing - after))
        })
    }

    /// Builds the error for a hunk that fits nowhere. It shows the first line that differs at the `expected` place.
    fn mismatch(&self, text: &[&[u8]], expected: usize, name: &Path) -> Error {
        let shown = |line: &[u8]| String::from_utf8_lossy(line).chars().take(120).collect::<String>();
        let mut pairs = self.lines.iter().filter_map(Line::old).zip(text.iter().skip(expected));
        let difference =
            pairs.find(|(wanted, found)| wanted != *found).map_or_else(String::new, |(wanted, found)| {
                format!(": the patch has {:?} where the file has {:?}", shown(wanted), shown(found))
            });
        Problem::Mismatch { name: name.to_owned(), near: expected.saturating_add(1), difference }
            .at(self.line)
    }
}

impl<'a> Line<'a> {
    /// Returns the line's text if the old file has it.
    fn old(&self) -> Option<&'a [u8]> {
        match self {
            Self::Context(text) | Self::Removed(text) => Some(text),
            Self::Added(_) => None,
        }
    }

    /// Returns the line's text if the new file has it.
    fn kept(&self) -> Option<&'a [u8]> {
        match self {
            Self::Context(text) | Self::Added(text) => Some(text),
            Self::Removed(_) => None,
        }
    }
}

/// The numbers up to `last`, by their distance from `centre`. As in Bazel, the earlier of two comes first.
fn nearest_first(centre: usize, last: usize) -> impl Iterator<Item = usize> {
    let centre = centre.min(last);
    let both_sides =
        (1..=last).flat_map(move |distance| [centre.checked_sub(distance), Some(centre + distance)]);
    std::iter::once(centre).chain(both_sides.flatten().filter(move |at| *at <= last))
}
