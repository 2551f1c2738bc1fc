//! The route that shows what a block's verdict rests on.

use axum::extract::Path;
use hashbeat_verifier::BlockId;
use serde::Serialize;
use utoipa::ToSchema;

use super::query::InPath;
use crate::evidence::Power;
use crate::live::http::handler::{Answer, App, blocking};
use crate::live::http::refusal::Refusal;
use crate::live::reports::View;
use crate::verdict::Case;
use crate::{Policy, Probability};

/// The deepest confirmation whose risk is given.
const MAX_STEPS: u32 = 24;

#[derive(Serialize, ToSchema)]
pub(super) struct BlockEvidence {
    height: u64,
    /// When the block's parent was found, which is when an attacker could have left.
    began_ms: u64,
    /// The risk as each of the first 24 confirmations came.
    confirmations: Vec<Step>,
    /// The risk now. Time without a block raises it.
    now: Step,
    power: Power,
}

#[derive(Serialize, ToSchema)]
struct Step {
    depth: u32,
    /// The time since `began_ms`.
    seconds: f64,
    /// On the basis that decides.
    risk: Probability,
}

/// A block's risk over time, and the hash power that builds on it, by pool
///
/// It is for showing. Only a payment's or an invoice's state says whether to ship.
#[utoipa::path(get, path = "/v1/blocks/{hash}/evidence", params(("hash" = String, Path)), responses((status = 200, description = "OK", body = BlockEvidence)))]
pub(super) async fn evidence(app: App, block: InPath<BlockId>) -> Answer<BlockEvidence> {
    let Path(block) = block?;
    blocking(app, move |engine| {
        engine.read(|state, now| gather(state.view(now), block, &state.policy))
    })
    .await
}

fn gather(view: View<'_>, block: BlockId, policy: &Policy) -> Result<BlockEvidence, Refusal> {
    view.health()?;
    let case = view.case(block, None, policy)?;
    let step = |case: &Case| Step {
        depth: case.post().length,
        seconds: case.post().seconds(),
        risk: Probability::saturating(case.risk()),
    };
    let depths = 1..=case.post().length.min(MAX_STEPS);
    let confirmations =
        depths.map(|depth| view.case(block, Some(depth), policy).map(|it| step(&it)));
    Ok(BlockEvidence {
        height: view.chain.tree.get(block).map_or(0, |entry| entry.height),
        began_ms: (1000.0 * case.baseline.pre.end()) as u64,
        confirmations: confirmations.collect::<Result<_, _>>()?,
        now: step(&case),
        power: view.reports.evidence.power(block, &case)?,
    })
}
