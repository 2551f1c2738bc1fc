//! The statistics, as pure functions. docs/method.md derives them.

mod bootstrap;
pub(crate) mod consistency;
mod count;
mod gamma;
pub(crate) mod min_hash;
pub(crate) mod moments;
pub(crate) mod race;

pub(crate) use count::Count;

/// Finds where `is_past` turns true between `low` and `high`, to the precision of an `f64`.
fn bisect(mut low: f64, mut high: f64, is_past: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..200 {
        let middle = f64::midpoint(low, high);
        if high - low <= 1e-13 * middle {
            break;
        }
        *(if is_past(middle) { &mut high } else { &mut low }) = middle;
    }
    f64::midpoint(low, high)
}

#[cfg(test)]
mod tests;
