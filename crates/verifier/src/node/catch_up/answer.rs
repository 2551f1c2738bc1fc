//! Serving this node's history to a peer.

use std::sync::Arc;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use libp2p::request_response::ResponseChannel;

use super::codec::{FETCH_IDS, PAGE_IDS, parse_id};
use crate::node::archive::{Archive, SlowArchive};
use crate::report::wire::{CatchUpRequest, CatchUpResponse};

const FETCH_BYTES: usize = 256 * 1024;
/// Requests that wait for the archive. Further ones fail, and their peers ask again later.
const MAX_QUEUED: usize = 512;

type Answer = (ResponseChannel<CatchUpResponse>, CatchUpResponse);

/// The requests that are being answered, away from the swarm's task.
pub(in crate::node) struct Answers {
    archive: SlowArchive,
    queued: FuturesUnordered<BoxFuture<'static, Option<Answer>>>,
}

impl Answers {
    pub(in crate::node) fn new(archive: Arc<dyn Archive>) -> Self {
        Self { archive: SlowArchive::new(archive), queued: FuturesUnordered::new() }
    }

    pub(in crate::node) fn begin(
        &mut self,
        request: CatchUpRequest,
        channel: ResponseChannel<CatchUpResponse>,
    ) {
        if self.queued.len() < MAX_QUEUED {
            let read = move |archive: &dyn Archive| {
                channel.is_open().then(|| (channel, answer(archive, &request)))
            };
            self.queued.push(Box::pin(self.archive.clone().read(read)));
        }
    }

    /// Waits for the next answer, or gives `None` if no request is open. It is safe to cancel.
    pub(in crate::node) async fn next(&mut self) -> Option<Answer> {
        loop {
            if let Some(answer) = self.queued.next().await? {
                return Some(answer);
            }
        }
    }

    /// Drops the open requests, and waits for the reads that have begun.
    pub(in crate::node) async fn stop(&mut self) {
        self.queued.clear();
        self.archive.until_idle().await;
    }
}

/// Returns the reports that the request names or, if it names none, a page of ids.
fn answer(archive: &dyn Archive, request: &CatchUpRequest) -> CatchUpResponse {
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
