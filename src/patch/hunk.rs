//! Finds where hunks fit in a text, and applies them.

use std::path::Path;

use super::{Error, Problem};

pub(super) struct Hunk<'a> {
    /// Of its header, in the patch.
    pub(super) line: usize,
    /// How many lines of the old text come before it.
    pub(super) start: usize,
    pub(super) lines: Vec<Line<'a>>,
    /// Neither the old text nor the new one ends with a newline, and their last lines differ.
    pub(super) keeps_open_end: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Line<'a> {
    Context(&'a [u8]),
    Removed(&'a [u8]),
    Added(&'a [u8]),
}

/// Without their ends, be they LF or CRLF.
pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|byte| *byte == b'\n').map(|line| {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        line.strip_suffix(b"\r").unwrap_or(line)
    })
}

/// `hunks` are in the order of their starts. Without any, the text stays as it is, to the byte.
pub(super) fn apply(hunks: &[Hunk], fuzz: usize, name: &Path, text: Vec<u8>) -> Result<Vec<u8>, Error> {
    if hunks.is_empty() {
        return Ok(text);
    }
    let old: Vec<_> = lines(&text).collect();
    let mut new = Vec::with_capacity(old.len());
    // The old lines before this one are dealt with.
    let mut next = 0;
    // A hunk is expected to have moved as far as the one before it.
    let mut drift = 0;
    for hunk in hunks {
        let expected = hunk.start.saturating_add_signed(drift);
        let first_change =
            hunk.locate(&old, expected, next, fuzz).ok_or_else(|| hunk.mismatch(&old, expected, name))?;
        drift = first_change.wrapping_sub(hunk.start + hunk.leading_context()).cast_signed();
        new.extend(&old[next..first_change]);
        next = first_change;
        for line in hunk.changes() {
            if let Line::Context(text) | Line::Added(text) = line {
                new.push(*text);
            }
            next += usize::from(line.old().is_some());
        }
    }
    let has_open_end = next == old.len() && hunks.last().is_some_and(|hunk| hunk.keeps_open_end);
    new.extend(&old[next..]);
    if !has_open_end {
        new.push(b"");
    }
    Ok(new.join(&b'\n'))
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

    /// Where in `text` the first change goes, at `earliest` or later. An exact match anywhere beats a
    /// fuzzy one, and then the nearest to `expected` wins.
    fn locate(&self, text: &[&[u8]], expected: usize, earliest: usize, max_fuzz: usize) -> Option<usize> {
        let old: Vec<_> = self.lines.iter().filter_map(Line::old).collect();
        if old.is_empty() {
            return Some(expected.clamp(earliest, text.len()));
        }
        let leading = self.leading_context();
        let trailing = self.lines.len() - leading - self.changes().len();
        (0..=max_fuzz.min(leading.max(trailing))).find_map(|fuzz| {
            let (before, after) = (fuzz.min(leading), fuzz.min(trailing));
            // Some line must match, or the hunk would fit any file.
            let wanted = Some(&old[before..old.len() - after]).filter(|wanted| !wanted.is_empty())?;
            let context = leading - before;
            let (first, last) = (earliest.saturating_sub(context), text.len().checked_sub(wanted.len())?);
            let found = nearest_first(expected.saturating_add(before), first, last)
                .find(|at| text[*at..].starts_with(wanted))?;
            Some(found + context)
        })
    }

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
    fn old(&self) -> Option<&'a [u8]> {
        match self {
            Self::Context(text) | Self::Removed(text) => Some(text),
            Self::Added(_) => None,
        }
    }
}

/// The numbers from `first` to `last`, by their distance from `centre`. The later of two comes first.
fn nearest_first(centre: usize, first: usize, last: usize) -> impl Iterator<Item = usize> {
    let centre = centre.max(first).min(last);
    (0..=last)
        .flat_map(move |distance| {
            [Some(centre + distance), centre.checked_sub(distance).filter(|_| distance > 0)]
        })
        .flatten()
        .filter(move |at| (first..=last).contains(at))
}
