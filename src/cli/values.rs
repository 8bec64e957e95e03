//! Sizes and durations, as flags give them and as messages show them.

use std::time::Duration;

/// A number of bytes, with K, M, G or T for a power of 1024.
pub(super) fn parse_size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let power = match unit.to_ascii_uppercase().as_str() {
        "" | "B" => Some(0),
        "K" | "KB" | "KIB" => Some(1),
        "M" | "MB" | "MIB" => Some(2),
        "G" | "GB" | "GIB" => Some(3),
        "T" | "TB" | "TIB" => Some(4),
        _ => None,
    };
    power
        .and_then(|power| digits.parse::<u64>().ok()?.checked_mul(1024_u64.pow(power)))
        .ok_or_else(|| "expected a whole number with K, M, G or T, such as 500M".to_owned())
}

pub(super) fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map_err(|_| "expected a number with d, h, m, s or ms, such as 30d".to_owned())
}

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

/// "1 repository", "2 repositories".
pub(super) fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_whole_numbers_with_binary_units() {
        assert_eq!(parse_size("0"), Ok(0));
        assert_eq!(parse_size("200M"), Ok(200 << 20));
        assert_eq!(parse_size("3gb"), Ok(3 << 30));
        for bad in ["", "G", "1.5G", "-1", "1X", "99999999999T"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_duration_needs_a_unit_unless_it_is_zero() {
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
        assert_eq!(parse_duration("2d"), Ok(Duration::from_secs(2 * 86_400)));
        assert!(parse_duration("30").is_err());
    }

    #[test]
    fn figures_are_short() {
        assert_eq!([1023, 1536, 5 << 30].map(human_size), ["1023 B", "1.5 KiB", "5.0 GiB"]);
        let shown = [340, 56_000, 1_250_000, 125_000_000].map(Duration::from_micros).map(human_duration);
        assert_eq!(shown, ["0.3 ms", "56 ms", "1.2 s", "2 min 5 s"]);
    }
}
