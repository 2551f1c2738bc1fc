//! Serving this node's history to a peer.

use super::codec::{FETCH_IDS, PAGE_IDS, parse_id};
use crate::node::Archive;
use crate::report::wire::{CatchUpRequest, CatchUpResponse};

const FETCH_BYTES: usize = 256 * 1024;

/// Returns the reports that the request names or, if it names none, a page of ids.
pub(super) fn answer(archive: &dyn Archive, request: &CatchUpRequest) -> CatchUpResponse {
    let mut response = CatchUpResponse::default();
    if request.ids.is_empty() {
        let page = archive.list(request.after, PAGE_IDS);
        response.cursor = page.last().map_or(request.after, |(position, _)| *position);
        response.ids = page.iter().map(|(_, id)| id.0.to_vec()).collect();
    }
    let mut used = 0;
    for id in request.ids.iter().take(FETCH_IDS) {
        let report = parse_id(id).and_then(|id| archive.get(id)).unwrap_or_default();
        used += report.len();
        response.reports.push(report);
        if used >= FETCH_BYTES {
            break;
        }
    }
    response
}
