//! Sizes, durations and counts, as messages show them.

use std::fmt::Display;
use std::time::Duration;

const NAMES_SHOWN: usize = 4;

pub(super) fn human_size(bytes: u64) -> String {
    let (mut size, mut unit) = (bytes as f64, None);
    for larger in ["KiB", "MiB", "GiB", "TiB"] {
        if size >= 1024.0 {
            (size, unit) = (size / 1024.0, Some(larger));
        }
    }
    unit.map_or_else(|| format!("{bytes} B"), |unit| format!("{size:.1} {unit}"))
}

pub(super) fn human_duration(duration: Duration) -> String {
    match (duration.as_secs(), duration.as_micros()) {
        (0, micros @ ..10_000) => format!("{}.{} ms", micros / 1000, micros % 1000 / 100),
        (0, micros) => format!("{} ms", micros / 1000),
        (seconds @ ..60, _) => format!("{seconds}.{} s", duration.subsec_millis() / 100),
        (seconds, _) => format!("{} min {} s", seconds / 60, seconds % 60),
    }
}

/// "30 days", or "1h 30m" for what is not a number of days.
pub(super) fn human_age(age: Duration) -> String {
    const DAY: u64 = 24 * 60 * 60;
    match age.as_secs() {
        seconds if seconds > 0 && seconds % DAY == 0 => counted((seconds / DAY) as usize, "day", "days"),
        _ => humantime::format_duration(age).to_string(),
    }
}

/// "1 repository", "2 repositories".
pub(super) fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// "a, b, c and 7 more".
pub(super) fn some_of(names: impl IntoIterator<Item = impl Display>) -> String {
    let mut names = names.into_iter();
    let first: Vec<_> = names.by_ref().take(NAMES_SHOWN).map(|name| name.to_string()).collect();
    match names.count() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_short() {
        assert_eq!([1023, 1536, 5 << 30].map(human_size), ["1023 B", "1.5 KiB", "5.0 GiB"]);
        let shown = [340, 56_000, 1_250_000, 125_000_000].map(Duration::from_micros).map(human_duration);
        assert_eq!([5400, 90 * 86_400].map(Duration::from_secs).map(human_age), ["1h 30m", "90 days"]);
        assert_eq!(shown, ["0.3 ms", "56 ms", "1.2 s", "2 min 5 s"]);
    }
}
