//! The route at which a relay tells anybody what became of one key's reports.

use std::collections::BTreeMap;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query};
use hashbeat_verifier::PoolKey;
use hashbeat_verifier::node::Receipt;
use serde::{Deserialize, Serialize};

use crate::live::engine::State;
use crate::live::http::handler::{Answer, App, blocking};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NoParameters {}

#[derive(Serialize)]
pub(super) struct KeyReports {
    key: PoolKey,
    streams: Vec<StreamReports>,
}

#[derive(Serialize)]
struct StreamReports {
    stream: u8,
    accepted: u64,
    /// By the code of the refusal.
    refused: BTreeMap<&'static str, u64>,
    latest: Vec<Receipt>,
}

pub(super) async fn key_reports(
    app: App,
    key: Result<Path<PoolKey>, PathRejection>,
    query: Result<Query<NoParameters>, QueryRejection>,
) -> Answer<KeyReports> {
    let (Path(key), _) = (key?, query?);
    blocking(app, move |engine| Ok(engine.read(|state, _| describe(state, key)))).await
}

fn describe(state: &State, key: PoolKey) -> KeyReports {
    let streams = state.reports.receipts.of_key(key).map(|(stream, record)| {
        let mut refused = record.outcomes.clone();
        let accepted = refused.remove(Receipt::ACCEPTED).unwrap_or(0);
        StreamReports {
            stream: stream.index,
            accepted,
            refused,
            latest: record.latest.clone().into(),
        }
    });
    KeyReports { key, streams: streams.collect() }
}
