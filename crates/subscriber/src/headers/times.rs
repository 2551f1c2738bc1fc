//! The ways in which exports and people spell a block's time.

use std::ops::Range;

use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::strtime::BrokenDownTime;

use super::values::{Readings, Spelling, convert, either, integers};

const DAY: f64 = 86_400.0;
/// 1970-01-01 in a spreadsheet's count of days.
const SERIAL_EPOCH: f64 = 25_569.0;

// The parts of a date, as `strptime` formats. A space stands for any separator.
const WEEKDAYS: &[&str] = &["", "%A", "%a"];
/// `%bt` is `Sept`. The `date` command puts the year last, after the zone.
const PLAIN_DAYS: &[&str] = &[
    "%Y %m %d",
    "%d %b %Y",
    "%b %d %Y",
    "%d %B %Y",
    "%B %d %Y",
    "%d %b %y",
    "%d %B %y",
    "%b %d %y",
    "%Y %b %d",
    "%Y %B %d",
    "%d %bt %Y",
    "%bt %d %Y",
    "%b %d",
    "%d %b",
];
const DAY_FIRST: &[&str] = &["%d %m %Y", "%d %m %y"];
const MONTH_FIRST: &[&str] = &["%m %d %Y", "%m %d %y"];
const CLOCKS: &[&str] = &["%H:%M:%S%.f", "%H:%M:%S%.f %p", "%H:%M", "%H:%M %p"];
/// An offset from UTC. `%z` would refuse `GMT-5`, and a plus alone is left of `+UTC`.
const ZONES: &[&str] = &["", "z", "+%H:%M", "-%H:%M", "+%H%M", "-%H%M", "+%H", "-%H", "+"];
const LAST_YEARS: &[&str] = &["", "%Y"];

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
    let text = text.replace(|c: char| c.is_whitespace() || ",/()".contains(c), " ");
    // Some locales put the time of day first.
    let text = match text.split_once(' ') {
        Some((clock, day)) if matches!(clock.find(':'), Some(1 | 2)) => format!("{day} {clock}"),
        _ => text,
    };
    let (start, end) = text.split_once(':')?;
    let text = format!("{}:{end}", start.replace(['-', '.'], " "));
    let text = text.replace("utc", "").replace("gmt", "");
    let read = |days| parts(WEEKDAYS, &text).find_map(|(_, rest)| seconds_meant(days, rest));
    let spans = match read(PLAIN_DAYS) {
        Some(span) => vec![(Spelling::Plain, span)],
        None => either([
            (Spelling::DayFirst, read(DAY_FIRST)),
            (Spelling::MonthFirst, read(MONTH_FIRST)),
        ]),
    };
    let times = spans.into_iter().flat_map(|(how, span)| span.map(move |time| (how, time)));
    Some(times.collect::<Vec<_>>()).filter(|times| !times.is_empty())
}

/// Returns the seconds since 1970 that `text` can mean, if it starts with one of the `days`.
fn seconds_meant(days: &[&str], text: &str) -> Option<Range<u64>> {
    parts(days, text).find_map(|(day, rest)| {
        // A `T` or an `at` may come before the time of day.
        parts(CLOCKS, rest.trim_start_matches(['a', 't'])).find_map(|(clock, end)| {
            parts(ZONES, end).find_map(|(zone, rest)| {
                let (last, _) = parts(LAST_YEARS, rest).find(|(_, rest)| rest.is_empty())?;
                let date =
                    Date::new(day.year().xor(last.year())?, day.month()?, day.day()?).ok()?;
                let local = date.to_datetime(clock.to_time().ok()?);
                let offset = zone.to_time().ok()?.duration_since(Time::MIN);
                let since = local.duration_since(DateTime::constant(1970, 1, 1, 0, 0, 0, 0));
                let since = if end.starts_with('-') { since + offset } else { since - offset };
                let first = u64::try_from(since.as_secs()).ok()?;
                Some(first..first + if clock.second().is_some() { 1 } else { 60 })
            })
        })
    })
}

/// Reads the start of `text` in each of the `formats` that fits, and gives what is left of it.
fn parts<'a>(formats: &[&str], text: &'a str) -> impl Iterator<Item = (BrokenDownTime, &'a str)> {
    formats.iter().filter_map(move |format| {
        let (part, length) = BrokenDownTime::parse_prefix(format, text).ok()?;
        Some((part, text[length..].trim_start()))
    })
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
            "Sat Mar  1 12:52:09 AM UTC 2025",
            "Sat  1 Mar 00:52:09 GMT 2025",
            "Fri Feb 28 19:52:09 -0500 2025",
            "Sat Mar 01 2025 01:52:09 GMT+0100",
            "Saturday, March 1, 2025 at 12:52:09\u{202f}AM",
            "01-MAR-25 12:52:09.000000 AM",
            "00:52:09 1 March 25",
            "2025-02-28 23:52:09 PM -01",
            "2025-Mar-01 00:52:09 (UTC)",
            "2/28/25 7:52:09 PM -05",
            "28.02.2025, 23:52:09 UTC-01:00",
        ] {
            assert_eq!(read(text), [TIME], "{text}");
        }
        assert_eq!(read("1 Sept 2025, 00:52:09"), [TIME + 184 * 86_400]);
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
