//! Serving a node's reports as a feed.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;

use super::page::Page;
use crate::node::archive::{Archive, SlowArchive};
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
    archive: SlowArchive,
}

impl Source {
    /// Reads a page and gives it to `render`, both away from the server's threads.
    async fn page<T: Send + 'static>(self, paging: Paging, render: fn(Page) -> T) -> T {
        let Self { network, epoch, archive } = self;
        let read = move |archive: &dyn Archive| {
            let (cursor, reports) = read_page(archive, paging.after);
            render(Page { network, epoch, cursor, reports })
        };
        archive.read(read).await
    }
}

/// Returns the next cursor and the reports. Without `after`, they are the latest ones, as a feed
/// reader expects.
fn read_page(archive: &dyn Archive, after: Option<u64>) -> (u64, Vec<String>) {
    let mut cursor = after.unwrap_or_else(|| archive.last_position().saturating_sub(LATEST));
    let mut reports = Vec::new();
    let mut used = 0;
    for (position, id) in archive.list(cursor, PAGE_REPORTS) {
        if used >= PAGE_BYTES {
            break;
        }
        cursor = position;
        if let Some(report) = archive.get(id) {
            used += report.len();
            reports.push(hex::encode(report));
        }
    }
    (cursor, reports)
}

/// Returns the routes `/v1/reports` and `/v1/reports.atom`.
pub fn routes(network: Network, archive: Arc<dyn Archive>) -> Router {
    let archive = SlowArchive::new(archive);
    Router::new()
        .route("/v1/reports", get(json))
        .route("/v1/reports.atom", get(atom))
        .with_state(Source { network, epoch: UnixTime::now().to_millis(), archive })
}

async fn json(State(source): State<Source>, Query(paging): Query<Paging>) -> Json<Page> {
    source.page(paging, Json).await
}

async fn atom(State(source): State<Source>, Query(paging): Query<Paging>) -> impl IntoResponse {
    let document = source.page(paging, |page| page.to_atom(UnixTime::now())).await;
    ([(CONTENT_TYPE, "application/atom+xml")], document)
}
