//! What pax and GNU headers say of the member that follows them.

use std::time::Duration;

use super::sparse::Sparse;
use crate::archive::error::Problem;
use crate::archive::findings::Findings;
use crate::archive::member_data::number;

#[derive(Default)]
pub(super) struct Extensions {
    /// Whether such a header has been read, so that a member must follow.
    pub(super) is_pending: bool,
    pub(super) name: Option<Vec<u8>>,
    pub(super) link_target: Option<Vec<u8>>,
    pub(super) size: Option<u64>,
    pub(super) modified: Option<Duration>,
    pub(super) sparse: Sparse,
}

impl Extensions {
    pub(super) fn set_name(&mut self, name: Vec<u8>, findings: &mut Findings) {
        replace(&mut self.name, name, findings);
    }

    pub(super) fn set_link_target(&mut self, target: Vec<u8>, findings: &mut Findings) {
        replace(&mut self.link_target, target, findings);
    }

    pub(super) fn add_pax_records(
        &mut self,
        mut records: &[u8],
        findings: &mut Findings,
    ) -> Result<(), Problem> {
        while records.first().is_some_and(|byte| *byte != 0) {
            split_record(&mut records)
                .and_then(|(key, value)| self.add(key, value, findings))
                .ok_or_else(|| Problem::damaged("a pax header is not valid"))?;
        }
        if !records.is_empty() {
            findings.note_unlike_bazel("a pax header that is padded");
        }
        Ok(())
    }

    /// Takes in one pax record. Returns `None` if its value is invalid.
    fn add(&mut self, key: &[u8], value: &[u8], findings: &mut Findings) -> Option<()> {
        if !value.is_empty() && !bazel_reads_alike(key, value) {
            findings
                .note_unlike_bazel(format_args!("an unusual value for the pax key {}", key.escape_ascii()));
        }
        match key {
            _ if value.is_empty() => {}
            b"path" => self.set_name(value.to_vec(), findings),
            b"linkpath" => self.set_link_target(value.to_vec(), findings),
            b"size" => self.size = Some(number(value, 10)?),
            b"mtime" => self.modified = time(value),
            _ if let Some(key) = key.strip_prefix(b"GNU.sparse.") => {
                self.sparse.add_pax_record(key, value)?
            }
            _ => {}
        }
        Some(())
    }
}

/// Sets a name or a link target. If two headers disagree, we take the last and Bazel the first, which is a finding.
fn replace(field: &mut Option<Vec<u8>>, value: Vec<u8>, findings: &mut Findings) {
    if field.as_ref().is_some_and(|earlier| *earlier != value) {
        findings.note_unlike_bazel("a member with two names");
    }
    *field = Some(value);
}

/// Returns whether Bazel reads a pax record as we do. It decodes names as UTF-8, and fails on a bad number even where
/// it has no use for it.
fn bazel_reads_alike(key: &[u8], value: &[u8]) -> bool {
    let unsigned = value.strip_prefix(b"-").unwrap_or(value);
    match key {
        b"path" | b"linkpath" | b"GNU.sparse.name" => str::from_utf8(value).is_ok(),
        b"mtime" => time(value).is_some(),
        b"atime" | b"ctime" | b"LIBARCHIVE.creationtime" => time(unsigned).is_some(),
        b"uid" | b"gid" => number(unsigned, 10).is_some(),
        b"SCHILY.filetype" => value != b"sparse",
        _ => true,
    }
}

/// Takes `LENGTH KEY=VALUE\n` off the front. The length counts all of it.
fn split_record<'a>(records: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let space = records.iter().position(|byte| *byte == b' ')?;
    let record = records.split_off(..usize::try_from(number(&records[..space], 10)?).ok()?)?;
    let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
    let equals = pair.iter().position(|byte| *byte == b'=')?;
    Some((&pair[..equals], &pair[equals + 1..]))
}

/// Parses seconds with a fraction, of which Bazel keeps the milliseconds.
fn time(value: &[u8]) -> Option<Duration> {
    let mut parts = value.splitn(2, |byte| *byte == b'.');
    let seconds = number(parts.next()?, 10)?;
    let milliseconds = number(&[parts.next().unwrap_or_default(), b"000"].concat()[..3], 10)?;
    Duration::from_secs(seconds).checked_add(Duration::from_millis(milliseconds))
}
