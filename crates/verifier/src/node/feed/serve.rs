//! Serving a node's reports as a feed.

use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::page::Page;
use crate::node::archive::{Archive, SlowArchive};
use crate::{Network, UnixTime};

const PAGE_REPORTS: usize = 256;
const PAGE_BYTES: usize = 256 * 1024;
/// How many of the latest reports a feed reader gets.
const LATEST: u64 = 50;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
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

type Asked = Result<Query<Paging>, QueryRejection>;
type Refused = (StatusCode, Json<Value>);

fn paging(asked: Asked) -> Result<Paging, Refused> {
    asked.map(|Query(paging)| paging).map_err(|error| {
        let error = format!("{}; a relay tells of one key at /v1/keys/KEY", error.body_text());
        (StatusCode::BAD_REQUEST, Json(json!({ "error": error })))
    })
}

async fn json(State(source): State<Source>, asked: Asked) -> Result<Json<Page>, Refused> {
    Ok(source.page(paging(asked)?, Json).await)
}

async fn atom(State(source): State<Source>, asked: Asked) -> Result<impl IntoResponse, Refused> {
    let document = source.page(paging(asked)?, |page| page.to_atom(UnixTime::now())).await;
    Ok(([(CONTENT_TYPE, "application/atom+xml")], document))
}
