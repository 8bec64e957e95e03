//! The time of a zip's member, which has no zone. Like Bazel, we take it to be local.

use std::sync::LazyLock;
use std::time::Duration;

use jiff::ToSpan;
use jiff::civil::{DateTime, datetime};
use jiff::tz::TimeZone;

const FIRST: DateTime = datetime(1980, 1, 1, 0, 0, 0, 0);
const LAST: DateTime = datetime(2107, 12, 31, 23, 59, 59, 0);

/// Java falls back to UTC too.
static LOCAL_ZONE: LazyLock<TimeZone> = LazyLock::new(|| TimeZone::try_system().unwrap_or(TimeZone::UTC));

pub(super) fn since_epoch(dos_time: u32) -> Option<Duration> {
    in_zone(dos_time, &LOCAL_ZONE)
}

/// Converts a DOS time in `zone` to the time since the Unix epoch. A field that is out of range rolls over into the
/// next, and a time outside the format's years becomes the start of 1980.
fn in_zone(dos_time: u32, zone: &TimeZone) -> Option<Duration> {
    let field = |shift: u32, bits: u32| i64::from(dos_time >> shift & ((1 << bits) - 1));
    let month = FIRST.checked_add((field(25, 7) * 12 + field(21, 4) - 1).months()).ok()?;
    let day = month.checked_add((field(16, 5) - 1).days()).ok()?;
    let time = day.checked_add(field(11, 5).hours().minutes(field(5, 6)).seconds(field(0, 5) * 2)).ok()?;
    let time = if (FIRST..=LAST).contains(&time) { time } else { FIRST };
    // Of the two meanings that a change of the clocks can give a time, Java takes the later.
    let seconds = zone.to_ambiguous_timestamp(time).later().ok()?.as_second();
    u64::try_from(seconds).ok().map(Duration::from_secs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_roll_over_and_the_zone_counts() {
        let berlin = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let utc = |[year, month, day, hour, minute]: [u32; 5]| {
            let time =
                in_zone((year - 1980) << 25 | month << 21 | day << 16 | hour << 11 | minute << 5, &berlin);
            jiff::Timestamp::from_second(time.unwrap().as_secs().cast_signed()).unwrap().to_string()
        };
        assert_eq!(utc([2020, 7, 1, 12, 0]), "2020-07-01T10:00:00Z");
        assert_eq!(utc([2020, 14, 30, 25, 61]), "2021-03-03T01:01:00Z");
        assert_eq!(utc([1980, 0, 0, 0, 0]), "1979-12-31T23:00:00Z");
        assert_eq!(utc([2020, 10, 25, 2, 30]), "2020-10-25T01:30:00Z");
    }
}
