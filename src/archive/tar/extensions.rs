//! What pax and GNU headers say of the member that follows them.

use std::time::Duration;

use super::sparse::Sparse;
use crate::archive::error::Problem;
use crate::archive::member_data::number;

#[derive(Default)]
pub(super) struct Extensions {
    /// Whether there was any such header.
    pub(super) is_pending: bool,
    pub(super) name: Option<Vec<u8>>,
    pub(super) link_target: Option<Vec<u8>>,
    pub(super) size: Option<u64>,
    pub(super) modified: Option<Duration>,
    pub(super) sparse: Sparse,
}

impl Extensions {
    pub(super) fn add_pax_records(&mut self, mut records: &[u8]) -> Result<(), Problem> {
        while records.first().is_some_and(|byte| *byte != 0) {
            split_record(&mut records)
                .and_then(|(key, value)| self.add(key, value))
                .ok_or_else(|| Problem::damaged("a pax header is not valid"))?;
        }
        Ok(())
    }

    fn add(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        match key {
            _ if value.is_empty() => {}
            b"path" => self.name = Some(value.to_vec()),
            b"linkpath" => self.link_target = Some(value.to_vec()),
            b"size" => self.size = Some(number(value, 10)?),
            b"mtime" => self.modified = time(value),
            _ => key
                .strip_prefix(b"GNU.sparse.")
                .map_or(Some(()), |key| self.sparse.add_pax_record(key, value))?,
        }
        Some(())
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

/// Seconds with a fraction, of which Bazel keeps the milliseconds.
fn time(value: &[u8]) -> Option<Duration> {
    let mut parts = value.splitn(2, |byte| *byte == b'.');
    let seconds = number(parts.next()?, 10)?;
    let milliseconds = number(&[parts.next().unwrap_or_default(), b"000"].concat()[..3], 10)?;
    Duration::from_secs(seconds).checked_add(Duration::from_millis(milliseconds))
}
