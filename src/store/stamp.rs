//! Times of last use, which are kept as files' modification times.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A time before 1981 (here in seconds) is no real use: builders of reproducible images and archives date every file
/// 1970, or 1980 for zip.
const WIPED_BEFORE: i64 = 347_155_200;

/// A time of last use, in nanoseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp(pub(super) i64);

impl Stamp {
    /// The last use of an item that is half made or damaged. It is older than any limit, and than any real time.
    pub(super) const NEVER: Self = Self(-1);
    /// No real use is later than this, so an item that is given it is evicted however recently it was used.
    pub(super) const LATEST: Self = Self(i64::MAX);

    pub(super) fn now() -> Self {
        SystemTime::now().into()
    }

    /// Returns a file's modification time. If an image or an archive wiped that, it returns the time when the file came
    /// to this disk.
    pub(super) fn last_use(metadata: &Metadata) -> Self {
        if metadata.mtime() < WIPED_BEFORE {
            return Self(metadata.ctime().max(0).saturating_mul(1_000_000_000));
        }
        metadata.modified().unwrap_or(UNIX_EPOCH).into()
    }

    /// Converts the stamp to a system time. [`Self::NEVER`] becomes the Unix epoch.
    pub(super) fn time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos(self.0.try_into().unwrap_or(0))
    }

    /// Returns the distance from now, in either direction, so that a clock that was set back keeps nothing young for
    /// ever.
    pub(super) fn age(self) -> Duration {
        Duration::from_nanos(Self::now().0.abs_diff(self.0))
    }
}

impl From<SystemTime> for Stamp {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().try_into().unwrap_or(i64::MAX))
    }
}
