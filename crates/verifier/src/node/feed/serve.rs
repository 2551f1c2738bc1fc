//! Serving a node's reports as a feed.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;

use super::page::Page;
use crate::node::Archive;
use crate::{Network, UnixTime};

const PAGE_REPORTS: usize = 256;
const PAGE_BYTES: usize = 256 * 1024;
/// How many of the latest reports a feed reader gets.
const LATEST: u64 = 50;

#[derive(Deserialize)]
struct Paging {
    after: Option<u64>,
}

#[derive(Clone)]
struct Source {
    network: Network,
    epoch: u64,
    archive: Arc<dyn Archive>,
}

impl Source {
    /// Without `after`, the page has the latest reports, as a feed reader expects.
    fn page(&self, paging: &Paging) -> Page {
        let mut cursor =
            paging.after.unwrap_or_else(|| self.archive.last_position().saturating_sub(LATEST));
        let mut reports = Vec::new();
        let mut used = 0;
        for (position, id) in self.archive.list(cursor, PAGE_REPORTS) {
            if used >= PAGE_BYTES {
                break;
            }
            cursor = position;
            if let Some(report) = self.archive.get(id) {
                used += report.len();
                reports.push(hex::encode(report));
            }
        }
        Page { network: self.network, epoch: self.epoch, cursor, reports }
    }
}

/// Returns the routes `/v1/reports` and `/v1/reports.atom`.
pub fn routes(network: Network, archive: Arc<dyn Archive>) -> Router {
    Router::new()
        .route("/v1/reports", get(json))
        .route("/v1/reports.atom", get(atom))
        .with_state(Source { network, epoch: UnixTime::now().to_millis(), archive })
}

async fn json(State(source): State<Source>, Query(paging): Query<Paging>) -> Json<Page> {
    Json(source.page(&paging))
}

async fn atom(State(source): State<Source>, Query(paging): Query<Paging>) -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/atom+xml")], source.page(&paging).to_atom(UnixTime::now()))
}
