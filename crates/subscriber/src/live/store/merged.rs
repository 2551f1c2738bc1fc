//! The tables of merge-mined shares.

use hashbeat_verifier::{AuxHeader, BlockId};
use rusqlite::{Transaction, params};

use super::columns::{run, to_json};
use crate::evidence::block_shares::MergedTotals;
use crate::live::merged::Uncles;

/// Each endpoint's tip, and when it came in milliseconds since 1970.
pub(crate) type RootstockTips = Vec<(Option<BlockId>, u64)>;

#[derive(Debug, Clone)]
pub(crate) enum MergedChange {
    Header { id: BlockId, header: AuxHeader, uncles: Option<Uncles> },
    Uncles { id: BlockId, uncles: Uncles },
    Forget(Vec<BlockId>),
    Totals { parent: BlockId, height: u64, totals: MergedTotals },
    Tips(RootstockTips),
}

impl MergedChange {
    pub(super) fn write(&self, transaction: &Transaction<'_>) -> rusqlite::Result<()> {
        let run = |sql: &str, values: &[&dyn rusqlite::ToSql]| run(transaction, sql, values);
        match self {
            Self::Header { id, header, uncles } => run(
                "INSERT OR REPLACE INTO merged_headers VALUES (?, ?, ?)",
                params![id.as_bytes(), header.as_bytes(), to_json(uncles)?],
            ),
            Self::Uncles { id, uncles } => run(
                "UPDATE merged_headers SET uncles = ? WHERE id = ?",
                params![to_json(uncles)?, id.as_bytes()],
            ),
            Self::Forget(ids) => ids.iter().try_for_each(|id| {
                run("DELETE FROM merged_headers WHERE id = ?", params![id.as_bytes()])
            }),
            Self::Totals { parent, height, totals } => run(
                "INSERT OR REPLACE INTO merged_sums VALUES (?, ?, ?)",
                params![parent.as_bytes(), *height as i64, to_json(totals)?],
            ),
            Self::Tips(tips) => run(
                "INSERT OR REPLACE INTO meta VALUES ('rootstock_tips', ?)",
                params![to_json(tips)?],
            ),
        }
    }
}
