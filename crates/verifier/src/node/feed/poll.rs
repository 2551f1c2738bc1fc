//! Following another node's feed.

use super::page::Page;
use crate::internal::http::{Endpoint, cause_of};
use crate::node::Intake;
use crate::{Blame, Network, Route, VerifyError};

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
    #[error("the server answered with status {0}; the URL should end in /v1/reports")]
    Status(u16),
    /// The answer is no Hashbeat feed.
    #[error("not a Hashbeat feed; the URL should end in /v1/reports or /v1/reports.atom")]
    Format,
    /// The feed is for another network.
    #[error("the feed is for network {0}")]
    WrongNetwork(Network),
    /// The feed holds a report that no honest node would serve.
    #[error("the feed holds an invalid report: {0}")]
    Invalid(VerifyError),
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

    /// Hands `intake` every report that is new since the last poll. It blocks.
    ///
    /// # Errors
    /// If the feed cannot be read. The next poll goes on from the same place.
    pub fn poll(&mut self, intake: &dyn Intake) -> Result<(), FeedError> {
        for _ in 0..MAX_PAGES {
            let page = self.fetch()?;
            let has_restarted = page.epoch != self.epoch && self.cursor != 0;
            self.epoch = page.epoch;
            if has_restarted {
                self.cursor = 0;
                continue;
            }
            for report in &page.reports {
                let bytes = hex::decode(report).or(Err(FeedError::Format))?;
                if let Err(error) = intake.receive(&bytes, Route::CatchUp)
                    && error.blame() == Blame::Sender
                {
                    return Err(FeedError::Invalid(error));
                }
            }
            let is_last = page.cursor <= self.cursor;
            self.cursor = page.cursor;
            if is_last {
                break;
            }
        }
        Ok(())
    }

    fn fetch(&self) -> Result<Page, FeedError> {
        let failed = |error| FeedError::Request(cause_of(error));
        let request = self.endpoint.get("").query("after", self.cursor.to_string());
        let mut response = request.call().map_err(failed)?;
        if !response.status().is_success() {
            return Err(FeedError::Status(response.status().as_u16()));
        }
        let body = response.body_mut().with_config().limit(MAX_RESPONSE_BYTES).read_to_string();
        let page = Page::parse(&body.map_err(failed)?).ok_or(FeedError::Format)?;
        if page.network != self.network {
            return Err(FeedError::WrongNetwork(page.network));
        }
        Ok(page)
    }
}
