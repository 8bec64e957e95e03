//! Times of last use, which are kept as files' modification times.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// 1981, in seconds. Builders of reproducible images and archives date every file 1970, or 1980 for zip.
const WIPED_BEFORE: i64 = 347_155_200;

/// A time of last use, in nanoseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp(pub(super) i64);

impl Stamp {
    /// Of what is half made or damaged. It is older than any limit, and no real time is this early.
    pub(super) const NEVER: Self = Self(-1);
    /// Of what is to go however recently it was used.
    pub(super) const LATEST: Self = Self(i64::MAX);

    pub(super) fn now() -> Self {
        SystemTime::now().into()
    }

    /// A file's last use. If its time was wiped, that is when it came to this disk.
    pub(super) fn modified(metadata: &Metadata) -> Self {
        if metadata.mtime() < WIPED_BEFORE {
            return Self(metadata.ctime().max(0).saturating_mul(1_000_000_000));
        }
        metadata.modified().unwrap_or(UNIX_EPOCH).into()
    }

    pub(super) fn time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos(self.0.try_into().unwrap_or(0))
    }

    /// How far this is from now. A clock that was set back must not make a thing young for ever.
    pub(super) fn age(self) -> Duration {
        Duration::from_nanos(Self::now().0.abs_diff(self.0))
    }
}

impl From<SystemTime> for Stamp {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().try_into().unwrap_or(i64::MAX))
    }
}
