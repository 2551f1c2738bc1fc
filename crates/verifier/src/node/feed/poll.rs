//! Following another node's feed.

use std::cmp::Ordering;

use super::page::Page;
use crate::http::{Endpoint, cause_of, is_outage};
use crate::node::Intake;
use crate::{Network, Route};

const MAX_RESPONSE_BYTES: u64 = 2 << 20;
/// Pages read in one poll, so that no feed can keep the poller busy for ever.
const MAX_PAGES: usize = 1024;

/// Why a poll failed.
#[derive(Debug, thiserror::Error)]
pub enum FeedError {
    /// No answer came.
    #[error("{0}")]
    Request(String),
    /// The answer was not a success.
    #[error("the server answered with status {0}; {advice}", advice = advice(*.0))]
    Status(u16),
    /// The answer is no Hashbeat feed.
    #[error("not a Hashbeat feed; the URL should end in /v1/reports or /v1/reports.atom")]
    Format,
    /// The feed is for another network.
    #[error("the feed is for network {0}")]
    WrongNetwork(Network),
    /// The cursor went back, or a page with reports did not move it.
    #[error("the feed's cursor does not advance, so its end cannot be found")]
    Cursor,
    /// The poll made progress, and there is more to read.
    #[error("the feed has more than {MAX_PAGES} new pages; the next poll reads on")]
    Unfinished,
}

fn advice(status: u16) -> &'static str {
    match status {
        _ if is_outage(status) => "it is down or busy, and will be asked again",
        300..=399 => "redirects are not followed, so give the final URL",
        401 | 403 | 407 => "it wants a login, or does not admit this machine",
        _ => "the URL should end in /v1/reports",
    }
}

/// Follows one feed.
#[derive(Debug)]
pub struct Feed {
    endpoint: Endpoint,
    network: Network,
    epoch: u64,
    cursor: u64,
}

impl Feed {
    /// Starts at the beginning of a feed.
    pub fn new(endpoint: Endpoint, network: Network) -> Self {
        Self { endpoint, network, epoch: 0, cursor: 0 }
    }

    /// Hands `intake` every entry that is new since the last poll. It blocks.
    ///
    /// An entry that is no valid report stops nothing: `intake` refuses it like any other.
    ///
    /// # Errors
    /// Unless the feed was read to its end. The next poll goes on from where this one got to.
    pub fn poll(&mut self, intake: &dyn Intake) -> Result<(), FeedError> {
        for _ in 0..MAX_PAGES {
            let page = self.fetch()?;
            let has_restarted = page.epoch != self.epoch && self.cursor != 0;
            self.epoch = page.epoch;
            if has_restarted {
                self.cursor = 0;
                continue;
            }
            let is_empty = page.reports.is_empty();
            for entry in page.reports {
                let bytes = hex::decode(&entry).unwrap_or_else(|_| entry.into_bytes());
                if let Err(error) = intake.receive(&bytes, Route::CatchUp) {
                    tracing::debug!(feed = %self.endpoint, %error, "refused a report");
                }
            }
            match page.cursor.cmp(&self.cursor) {
                Ordering::Greater => self.cursor = page.cursor,
                Ordering::Equal if is_empty => return Ok(()),
                Ordering::Equal => return Err(FeedError::Cursor),
                Ordering::Less => {
                    // The server may have numbered its reports anew.
                    self.cursor = 0;
                    return Err(FeedError::Cursor);
                }
            }
        }
        Err(FeedError::Unfinished)
    }

    fn fetch(&self) -> Result<Page, FeedError> {
        let failed = |error| FeedError::Request(cause_of(error));
        let request = self.endpoint.get("").query("after", self.cursor.to_string());
        let mut response = request.call().map_err(failed)?;
        if !response.status().is_success() {
            return Err(FeedError::Status(response.status().as_u16()));
        }
        let body = response.body_mut().with_config().limit(MAX_RESPONSE_BYTES).read_to_vec();
        let page = Page::parse(&String::from_utf8_lossy(&body.map_err(failed)?))
            .ok_or(FeedError::Format)?;
        if page.network != self.network {
            return Err(FeedError::WrongNetwork(page.network));
        }
        Ok(page)
    }
}
