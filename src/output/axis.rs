//! A plot's axis: where values fall on it, and its ticks.

use std::ops::Range;

use hashbeat_subscriber::{HashRate, Probability};
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};
use plotters::coord::types::RangedCoordf64;

const MAX_TICKS: usize = 7;
/// Smaller probabilities are drawn at this one.
const LOG_FLOOR: f64 = 1e-7;
const DAY: f64 = 86_400.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scale {
    Number,
    /// Whole numbers from 1, such as depths.
    LogNumber,
    Percent,
    LogPercent,
    Rate,
    /// Seconds since 1970.
    Date,
}

impl Scale {
    /// Returns where a value falls on an axis of this scale.
    pub(super) fn place(self, value: f64) -> f64 {
        match self {
            Self::LogNumber | Self::LogPercent => value.max(LOG_FLOOR).log10(),
            _ => value,
        }
    }
}

pub(super) struct Axis {
    places: Range<f64>,
    scale: Scale,
}

impl Axis {
    /// Returns the axis that holds all `places`, with a margin.
    pub(super) fn around(places: impl Iterator<Item = f64>, scale: Scale) -> Self {
        let (low, high) =
            places.fold((f64::MAX, f64::MIN), |(low, high), at| (low.min(at), high.max(at)));
        let margin = match scale {
            _ if high > low => (high - low) / 50.0,
            Scale::Date => DAY / 2.0,
            _ => 0.05 * low.abs().max(1.0),
        };
        Self { places: low - margin..high + margin, scale }
    }

    fn ticks(&self) -> Vec<f64> {
        let Range { start, end } = self.places;
        let within = |values: &[f64]| -> Vec<f64> {
            let places = values.iter().map(|value| self.scale.place(*value));
            places.filter(|place| self.places.contains(place)).collect()
        };
        let multiples = |step: f64| -> Vec<f64> {
            ((start / step).ceil() as i64..=(end / step).floor() as i64)
                .map(|n| n as f64 * step)
                .collect()
        };
        match self.scale {
            Scale::LogNumber if end - start < 0.7 => {
                within(&(1..=1100).map(f64::from).collect::<Vec<_>>())
            }
            Scale::LogNumber => {
                within(&[1.0, 2.0, 4.0, 6.0, 10.0, 20.0, 50.0, 100.0, 200.0, 500.0, 1000.0])
            }
            Scale::LogPercent if end - start >= 2.0 => multiples(1.0),
            Scale::Date => {
                let least = (end - start) / MAX_TICKS as f64;
                let steps = [60.0, 300.0, 900.0, 3600.0, DAY / 8.0, DAY / 4.0, DAY / 2.0];
                let step = steps.into_iter().find(|step| *step >= least);
                multiples(step.unwrap_or((least / DAY).ceil() * DAY))
            }
            _ => RangedCoordf64::from(start..end).key_points(MAX_TICKS),
        }
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, place: &f64, pixels: (i32, i32)) -> i32 {
        RangedCoordf64::from(self.range()).map(place, pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() {
            return Vec::new();
        }
        let ticks = self.ticks();
        let every = ticks.len().div_ceil(2 * MAX_TICKS).max(1);
        ticks.into_iter().step_by(every).collect()
    }

    fn range(&self) -> Range<f64> {
        self.places.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, place: &f64) -> String {
        let percent = |value: f64| Probability::saturating(value * (1.0 + 1e-9)).to_string();
        match self.scale {
            Scale::Number => ((place * 1000.0).round() / 1000.0).to_string(),
            Scale::LogNumber => format!("{:.0}", 10f64.powf(*place)),
            Scale::Percent => percent(*place),
            Scale::LogPercent => percent(10f64.powf(*place)),
            Scale::Rate => HashRate::from_hashes_per_second(*place).to_string(),
            Scale::Date => {
                let format = if place % DAY == 0.0 { "%F" } else { "%H:%M" };
                let time = jiff::Timestamp::from_second(*place as i64);
                time.map(|time| time.strftime(format).to_string()).unwrap_or_default()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(values: [f64; 2], scale: Scale) -> String {
        let axis = Axis::around(values.into_iter().map(|value| scale.place(value)), scale);
        axis.ticks().iter().map(|tick| axis.format_ext(tick)).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn ticks_fall_on_round_values_and_differ() {
        assert_eq!(labels([4.0, 6.0], Scale::LogNumber), "4 5 6");
        assert_eq!(labels([3.0, 320.0], Scale::LogNumber), "4 6 10 20 50 100 200");
        assert_eq!(labels([0.0005, 0.3], Scale::LogPercent), "0.1% 1% 10%");
        assert_eq!(labels([0.7 * DAY, 1.2 * DAY], Scale::Date), "18:00 21:00 1970-01-02 03:00");
    }
}
