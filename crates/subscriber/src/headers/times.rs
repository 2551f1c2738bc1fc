//! The ways in which exports and people spell a block's time.

use jiff::civil::Date;

use super::values::{Readings, Spelling, convert, either, integers};

const DAY: f64 = 86_400.0;
/// 1970-01-01 in a spreadsheet's count of days.
const SERIAL_EPOCH: f64 = 25_569.0;
const MONTHS: &str = "january february march april may june july august september october \
                      november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

/// Reads a time as seconds since 1970. A date is in UTC unless it has an offset.
pub(super) fn times(text: &str) -> Readings<u64> {
    let mut readings = convert(integers(text), |count| Some(seconds(count)));
    // Every time since 1978 has eight digits in hex.
    readings.retain(|(how, time)| *how != Spelling::Hex || (1 << 28..1 << 32).contains(time));
    readings.extend(serial(text).into_iter().flatten());
    if readings.is_empty() {
        readings = date(text).or_else(|| iso(text)).unwrap_or_default();
    }
    readings
}

/// Takes a count that is too large for a header, and whole in seconds, to be of a smaller unit.
fn seconds(mut count: u64) -> u64 {
    while count > u32::MAX.into() && count.is_multiple_of(1000) {
        count /= 1000;
    }
    count
}

/// Reads a spreadsheet's days since 1900, from 2009 on. They may be rounded by a second.
fn serial(text: &str) -> Option<[(Spelling, u64); 3]> {
    let days: f64 = text.replace(',', ".").parse().ok()?;
    let time = ((days - SERIAL_EPOCH) * DAY).round() as u64;
    (39_814.0..75_000.0)
        .contains(&days)
        .then(|| [time, time - 1, time + 1].map(|time| (Spelling::Serial, time)))
}

/// Reads the rarer forms of ISO 8601, such as `20250301T005209Z`.
fn iso(text: &str) -> Option<Readings<u64>> {
    let exact = text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}Z").parse());
    Some(vec![(Spelling::Plain, exact.ok()?.as_second().try_into().ok()?)])
}

/// Reads a date with a time of day. Without seconds, it may be any second of its minute.
fn date(text: &str) -> Option<Readings<u64>> {
    let text = Some(text).filter(|text| text.len() < 64)?.to_ascii_lowercase();
    let is_digit = |c: char| c.is_ascii_digit();
    let before = text[..text.find(':')?].trim_end_matches(is_digit);
    let after = text[before.len()..].trim_start_matches(|c| is_digit(c) || ":.".contains(c));
    let clock = &text[before.len()..text.len() - after.len()];
    let before = before.strip_suffix('t').filter(|day| day.ends_with(is_digit)).unwrap_or(before);
    let (offset, after) = split_offset(after)?;

    let (mut numbers, mut month, mut half) = (Vec::new(), None, None);
    let words = [before, &after].into_iter().flat_map(|part| part.split(is_separator));
    for word in words.filter(|word| !word.is_empty()) {
        let among = |names: &str| {
            names.split(' ').position(|name| word.len() >= 3 && name.starts_with(word))
        };
        match (word, among(MONTHS)) {
            (_, Some(index)) => month = Some(index as i16 + 1),
            ("am", _) => half = Some(0),
            ("pm", _) => half = Some(12),
            ("utc" | "gmt" | "z" | "at", _) => {}
            _ if among(WEEKDAYS).is_some() => {}
            _ => numbers.push(word.parse::<i16>().ok()?),
        }
    }

    let (first, choices) = seconds_of_day(clock, half)?;
    let days = days(&numbers, month);
    let times = days.into_iter().flat_map(|(how, day)| {
        (0..choices).filter_map(move |second| {
            Some((how, u64::try_from(day + first + second - offset).ok()?))
        })
    });
    Some(times.collect())
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || ",./-+()".contains(c)
}

/// Returns the seconds that an offset such as `+05:30` is ahead of UTC, and the rest of the text.
fn split_offset(text: &str) -> Option<(i64, String)> {
    let is_signed = |at: &usize| text[at + 1..].starts_with(|c: char| c.is_ascii_digit());
    let Some(at) = text.find(['+', '-']).filter(is_signed) else { return Some((0, text.into())) };
    let rest = text[at + 1..].trim_start_matches(|c: char| c.is_ascii_digit() || c == ':');
    let digits = text[at + 1..text.len() - rest.len()].replace(':', "");
    let value = i64::from(digits.parse::<u16>().ok()?);
    let minutes = if digits.len() <= 2 { 60 * value } else { value / 100 * 60 + value % 100 };
    let sign = if text[at..].starts_with('-') { -1 } else { 1 };
    Some((sign * 60 * minutes, format!("{} {rest}", &text[..at])))
}

/// Returns the first second of the day that `clock` can mean, and how many it can.
fn seconds_of_day(clock: &str, half: Option<u8>) -> Option<(i64, i64)> {
    let whole = clock.split('.').next()?;
    let parts: Vec<u8> = whole.split(':').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let (hour, minute, second, choices) = match parts[..] {
        [hour @ ..24, minute @ ..60] => (hour, minute, 0, 60),
        [hour @ ..24, minute @ ..60, second @ ..60] => (hour, minute, second, 1),
        _ => return None,
    };
    let hour = half.map_or(hour, |half| hour % 12 + half);
    Some((3600 * i64::from(hour) + 60 * i64::from(minute) + i64::from(second), choices))
}

/// Returns when each day starts that these numbers can mean, with the `month` if it was named.
fn days(numbers: &[i16], month: Option<i16>) -> Readings<i64> {
    let start = |year: i16, month: i16, day: i16| {
        let year = if year < 100 { year + 2000 } else { year };
        let date = Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()?;
        Some(date.duration_since(Date::constant(1970, 1, 1)).as_secs())
    };
    let only = match (numbers, month) {
        (&[year @ (100..), month, day], None)
        | (&[year @ (100..), day] | &[day, year], Some(month)) => start(year, month, day),
        (&[first, second, year], None) => {
            return either([
                (Spelling::DayFirst, start(year, second, first)),
                (Spelling::MonthFirst, start(year, first, second)),
            ]);
        }
        _ => None,
    };
    only.map(|day| (Spelling::Plain, day)).into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2025-03-01 00:52:09 UTC.
    const TIME: u64 = 1_740_790_329;

    fn read(text: &str) -> Vec<u64> {
        times(text).into_iter().map(|(_, time)| time).collect()
    }

    #[test]
    fn a_time_with_one_meaning_has_one_reading() {
        for text in [
            "1740790329",
            "1,740,790,329",
            "1740790329000",
            "1740790329000000000",
            "1.740790329E9",
            "0x67c25a39",
            "67C25A39",
            "2025-03-01 00:52:09",
            "2025-03-01 00:52:09.000000 UTC",
            "2025-03-01T00:52:09Z",
            "2025-03-01 00:52:09+00",
            "2025-03-01 00:52:09 +0000 UTC",
            "2025-03-01T06:22:09+05:30",
            "2025-02-28T19:52:09-0500",
            "20250301T005209Z",
            "2025/03/01 00:52:09",
            "2025.3.1 0:52:09",
            "28/02/2025 19:52:09 GMT-5",
            "1 March 2025 00:52:09",
            "Mar-01-2025 12:52:09 AM +UTC",
            "Feb 28, 2025, 11:52:09 PM -01:00",
            "Sat, 01 Mar 2025 00:52:09 GMT",
            "Sat Mar  1 00:52:09 UTC 2025",
        ] {
            assert_eq!(read(text), [TIME], "{text}");
        }
    }

    #[test]
    fn an_ambiguous_time_has_every_reading() {
        assert_eq!(read("3/1/25 0:52:09"), [TIME - 57 * 86_400, TIME]);
        assert_eq!(read("2025-03-01 00:52"), (TIME - 9..TIME + 51).collect::<Vec<_>>());
        assert_eq!(read("67123456"), [67_123_456, 0x6712_3456]);
        assert!(read("45717.03622").contains(&TIME));
    }

    #[test]
    fn what_is_no_time_has_no_reading() {
        for text in
            ["", ":", "2025/03/01", "00:52:09", "2025-02-30 00:52:09", "2025-03-01 00:52:09 CET"]
        {
            assert_eq!(read(text), [0; 0], "{text}");
        }
    }
}
