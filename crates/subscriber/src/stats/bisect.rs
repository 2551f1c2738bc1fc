//! Solving an equation that has no closed form.

/// Finds where `is_past` turns true between `low` and `high`, to the precision of an `f64`.
pub(super) fn bisect(mut low: f64, mut high: f64, is_past: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..200 {
        let middle = f64::midpoint(low, high);
        if high - low <= 1e-13 * middle {
            break;
        }
        *(if is_past(middle) { &mut high } else { &mut low }) = middle;
    }
    f64::midpoint(low, high)
}
