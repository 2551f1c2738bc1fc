//! Why evidence gives no estimate or verdict.

use hashbeat_verifier::BlockId;

/// Why evidence gives no estimate or verdict.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The window has no block in it.
    #[error("the window is empty: it needs a length of at least 1, and two headers")]
    EmptyWindow,
    /// Every timestamp in the window is the same.
    #[error(
        "no time passes in this window of {blocks} blocks, whose timestamps are all equal; use a \
         longer window"
    )]
    NoTime {
        /// The window's length.
        blocks: u32,
    },
    /// The equation of `moments` has no root.
    #[error(
        "blocks come too fast here for the moments method, which needs under about one a second; \
         use the work method"
    )]
    TooFast,
    /// The block is not among the headers.
    #[error("block {0} is not on the known chain")]
    UnknownBlock(BlockId),
    /// The block lost a race.
    #[error("block {0} is stale: it is not on the best chain, so nothing in it is confirmed")]
    StaleBlock(BlockId),
    /// The chain does not reach the depth that was asked for.
    #[error("the depth must be from 1 to {deepest}, which is how deep the block is")]
    Depth {
        /// The block's present depth.
        deepest: u32,
    },
    /// Too little history comes before the block.
    #[error(
        "only {found} blocks are known before this one, and its risk needs {needed} to learn the \
         usual hash rate"
    )]
    ShortPreWindow {
        /// The blocks that there are.
        found: usize,
        /// The least that will do.
        needed: usize,
    },
    /// No block has both a pre-window and enough blocks after it.
    #[error(
        "the {found} headers are too few for release depths, which need {pre_window} blocks \
         before a payment and enough after it to decide"
    )]
    TooFewForDepths {
        /// The headers that there are.
        found: usize,
        /// The pre-window's length.
        pre_window: usize,
    },
    /// The policy assumes the largest pool, and nothing names any.
    #[error(
        "the largest pool can only be found where blocks have names; give --pool-list or --labels"
    )]
    NoPoolList,
    /// No pool has the name.
    #[error("no pool is called {name:?}; {}", advice(nearest.as_deref()))]
    UnknownPool {
        /// The name that was asked for.
        name: String,
        /// A known name that is nearly the same.
        nearest: Option<String>,
    },
}

fn advice(nearest: Option<&str>) -> String {
    match nearest {
        Some(name) => format!("did you mean {name:?}?"),
        None => "the pool list and the labels give the names".into(),
    }
}
