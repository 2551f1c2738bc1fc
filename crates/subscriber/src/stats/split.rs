//! Whether blocks have kept their pace, by how they are split between two stretches of time.

/// Hash power counts in full as gone unless the blocks are this many times less likely that way.
const CAUTION: f64 = 10.0;

/// Returns the weight, from 0 to 1, of the risk that a share `gone` of the hash power has left. Each
/// stretch is a number of blocks and its seconds.
///
/// It is the chance of the split if that share left between them, over its chance if none did, times
/// [`CAUTION`]. So an attacker of that size gains at most the limit over [`CAUTION`] by the weighing,
/// however often it is tried.
pub(crate) fn weight_of_leaving(before: (f64, f64), after: (f64, f64), gone: f64) -> f64 {
    let time_left = 1.0 - gone * after.1 / (before.1 + after.1);
    let ratio = (after.0 * (1.0 - gone).ln() - (before.0 + after.0) * time_left.ln()).exp();
    (CAUTION * ratio).min(1.0)
}
