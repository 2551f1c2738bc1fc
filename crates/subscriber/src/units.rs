//! Hash rates, probabilities, and estimates with bounds.

use std::fmt;
use std::ops::Mul;
use std::str::FromStr;

use derive_more::{Add, Sum};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Hashes per second. It prints with a unit, such as `895.8 EH/s`.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd, Serialize, Deserialize, ToSchema)]
pub struct HashRate(f64);

impl HashRate {
    /// Wraps a number of hashes per second.
    pub const fn from_hashes_per_second(rate: f64) -> Self {
        Self(rate)
    }

    /// Returns the number of hashes per second.
    pub const fn to_hashes_per_second(self) -> f64 {
        self.0
    }
}

impl fmt::Display for HashRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const PREFIXES: [&str; 9] = ["", "k", "M", "G", "T", "P", "E", "Z", "Y"];
        let step = (self.0.max(1.0).log10() / 3.0).floor().min(8.0);
        let value = self.0 / 1000f64.powf(step);
        let decimals = 3usize.saturating_sub(value.max(1.0).log10() as usize);
        f.pad(&format!("{value:.decimals$} {}H/s", PREFIXES[step as usize]))
    }
}

/// A number from 0 to 1. It prints as a percentage, and parses from `0.001` or `0.1%`.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd, Serialize, ToSchema)]
pub struct Probability(f64);

impl<'de> Deserialize<'de> for Probability {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let parsed = match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text.parse(),
            other => other.as_f64().ok_or(ProbabilityError).and_then(Self::try_from),
        };
        parsed.map_err(serde::de::Error::custom)
    }
}

/// A value outside 0 to 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected a number from 0 to 1, such as 0.001, or a percentage, such as 0.1%")]
pub struct ProbabilityError;

impl Probability {
    /// Brings a computed value into range. Anything that is not a number becomes 1, the safe side
    /// of a risk.
    pub const fn saturating(value: f64) -> Self {
        Self(value.min(1.0).max(0.0))
    }

    /// Returns the number.
    pub const fn get(self) -> f64 {
        self.0
    }
}

impl TryFrom<f64> for Probability {
    type Error = ProbabilityError;

    fn try_from(value: f64) -> Result<Self, Self::Error> {
        (0.0..=1.0).contains(&value).then_some(Self(value)).ok_or(ProbabilityError)
    }
}

impl FromStr for Probability {
    type Err = ProbabilityError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let (number, scale) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
        (number.trim().parse::<f64>().or(Err(ProbabilityError))? / scale).try_into()
    }
}

impl fmt::Display for Probability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = 100.0 * self.0;
        if percent > 0.0 && percent < 0.95e-6 {
            return f.pad("<0.000001%");
        }
        // Three digits, and fewer of a tiny number.
        let zeros = -percent.max(1e-6).log10().floor();
        let decimals = (zeros + 2.0).clamp(1.0, 5.0).max(zeros + 1.0) as usize;
        let digits = format!("{percent:.decimals$}");
        f.pad(&format!("{}%", digits.trim_end_matches('0').trim_end_matches('.')))
    }
}

/// A point estimate between two one-sided bounds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Add, Sum)]
pub(crate) struct Bounded {
    pub(crate) low: f64,
    pub(crate) value: f64,
    pub(crate) high: f64,
}

impl Mul<f64> for Bounded {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { low: self.low * factor, value: self.value * factor, high: self.high * factor }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_print_for_people() {
        let rates = [0.0, 12.0, 1500.0, 8.957e20].map(|rate| HashRate(rate).to_string());
        assert_eq!(rates, ["0.000 H/s", "12.00 H/s", "1.500 kH/s", "895.7 EH/s"]);
        let risks = [0.0, 1e-9, 1e-6, 0.00062, 0.001, 0.0010044, 0.127, 1.0]
            .map(|p| Probability(p).to_string());
        assert_eq!(
            risks,
            ["0%", "<0.000001%", "0.0001%", "0.062%", "0.1%", "0.1%", "12.7%", "100%"]
        );
    }

    #[test]
    fn a_risk_that_is_not_a_number_is_certain() {
        assert_eq!(Probability::saturating(f64::NAN).get(), 1.0);
        assert_eq!("0.1%".parse(), Ok(Probability(0.001)));
        assert_eq!(
            serde_json::from_str::<[Probability; 2]>(r#"[0.001, "0.1%"]"#).unwrap(),
            [Probability(0.001); 2]
        );
        for bad in ["NaN", "-0.1", "30", ""] {
            assert_eq!(bad.parse::<Probability>(), Err(ProbabilityError));
        }
    }
}
