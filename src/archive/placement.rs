//! From a member's name to its path in the output: renaming, normalising and stripping.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Options;
use super::error::{Problem, for_message};
use super::findings::Findings;

/// How many of an archive's top directories an error offers as prefixes.
const MAX_SUGGESTIONS: usize = 20;

pub(super) struct Placement<'a> {
    options: &'a Options,
    prefix: Vec<&'a [u8]>,
    /// The top directories seen so far, for an error message. This is `None` once the prefix has been found.
    other_prefixes: Option<BTreeSet<Vec<u8>>>,
}

impl<'a> Placement<'a> {
    pub(super) fn new(options: &'a Options) -> Self {
        let prefix = segments(&options.strip_prefix);
        Self { options, other_prefixes: (!prefix.is_empty()).then(BTreeSet::new), prefix }
    }

    /// Returns a member's path after renaming and stripping, or `None` if it is stripped away.
    pub(super) fn place(&mut self, name: &[u8]) -> Result<Option<Vec<u8>>, Problem> {
        let name = self.renamed(name);
        let segments = segments(name);
        let Some(rest) = self.strip(&segments) else {
            if let (Some(others), [top, _, ..]) = (&mut self.other_prefixes, &segments[..])
                && others.len() < MAX_SUGGESTIONS
            {
                others.insert(top.to_vec());
            }
            return Ok(None);
        };
        self.other_prefixes = None;
        if rest.is_empty() { Ok(None) } else { confined(rest, name).map(Some) }
    }

    /// Returns the path of a member that is renamed, but not stripped.
    pub(super) fn place_whole(&mut self, name: &[u8]) -> Result<Vec<u8>, Problem> {
        self.other_prefixes = None;
        let name = self.renamed(name);
        confined(&segments(name), name)
    }

    pub(super) fn strips(&self) -> bool {
        !self.prefix.is_empty() || self.options.strip_components > 0
    }

    pub(super) fn renames(&self, name: &[u8]) -> bool {
        self.options.rename_files.contains_key(name)
    }

    /// Returns the path of the file that a hard link names. As in Bazel, a target outside the prefix stays as it is.
    pub(super) fn hard_link_target(
        &self,
        link: &[u8],
        target: &[u8],
        findings: &mut Findings,
    ) -> Result<Vec<u8>, Problem> {
        if self.renames(target) || self.options.strip_components > 0 {
            findings.note_unlike_bazel("a hard link whose target is renamed or loses components");
        }
        let segments = segments(self.renamed(target));
        match self.strip(&segments).unwrap_or(&segments) {
            [] => Err(Problem::MissingTarget { link: for_message(link), target: for_message(target) }),
            [b"..", ..] => Err(Problem::LinkLeaves { link: for_message(link), target: for_message(target) }),
            rest => Ok(rest.join(&b'/')),
        }
    }

    /// Returns the target to give a symbolic link. An absolute one is taken from the root of the archive, as in a
    /// sysroot.
    pub(super) fn link_target(&self, target: &[u8], destination: &Path, findings: &mut Findings) -> Vec<u8> {
        let mut segments = segments(target);
        if target.starts_with(b"/") {
            if self.options.strip_components > 0 {
                findings.note_unlike_bazel("an absolute link whose target loses components");
            }
            segments.retain(|name| *name != b"..");
            let inner = self.strip(&segments).unwrap_or(&segments).iter().copied();
            return [destination.as_os_str().as_bytes()]
                .into_iter()
                .chain(inner)
                .collect::<Vec<_>>()
                .join(&b'/');
        }
        if !self.prefix.is_empty() && segments.starts_with(&self.prefix) {
            findings.note_unlike_bazel("a link whose target starts with strip_prefix");
        }
        if segments.is_empty() { b".".to_vec() } else { segments.join(&b'/') }
    }

    pub(super) fn check_prefix_was_found(&self) -> Result<(), Problem> {
        let Some(others) = &self.other_prefixes else { return Ok(()) };
        let others: Vec<_> = others.iter().map(|name| format!("{:?}", for_message(name))).collect();
        let hint = if others.is_empty() {
            "The archive has no directory with files in it.".to_owned()
        } else {
            format!("Possible prefixes: {}.", others.join(", "))
        };
        Err(Problem::PrefixNotFound { prefix: for_message(&self.options.strip_prefix), hint })
    }

    fn renamed<'n>(&self, name: &'n [u8]) -> &'n [u8]
    where
        'a: 'n,
    {
        self.options.rename_files.get(name).map_or(name, Vec::as_slice)
    }

    /// Removes the prefix and the leading components from a path. Returns `None` for a path outside the prefix.
    fn strip<'s, 'n>(&self, segments: &'s [&'n [u8]]) -> Option<&'s [&'n [u8]]> {
        let (head, rest) = segments.split_at_checked(self.prefix.len())?;
        (head == self.prefix).then(|| rest.get(self.options.strip_components..).unwrap_or_default())
    }
}

/// Whether a link at `path` points above the output, judged by names alone.
pub(super) fn link_leaves(path: &[u8], target: &[u8]) -> bool {
    !target.starts_with(b"/") && matches!(segments(&[path, b"/../", target].concat())[..], [b"..", ..])
}

/// The directory that holds a normalised path. It is empty at the top.
pub(super) fn parent(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|byte| *byte == b'/').unwrap_or(0)]
}

/// The names in a path, without `.`, and with `..` only at the start.
fn segments(path: &[u8]) -> Vec<&[u8]> {
    let mut segments: Vec<&[u8]> = Vec::with_capacity(16);
    for segment in path.split(|byte| *byte == b'/') {
        match segment {
            b"" | b"." => {}
            b".." if segments.last().is_some_and(|last| *last != b"..") => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    segments
}

/// Joins `segments`, and fails if the path is empty or leads out of the output.
fn confined(segments: &[&[u8]], name: &[u8]) -> Result<Vec<u8>, Problem> {
    match segments {
        [] | [b"..", ..] => Err(Problem::MemberLeaves(for_message(name))),
        _ => Ok(segments.join(&b'/')),
    }
}
