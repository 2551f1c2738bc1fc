//! Reports over HTTP, as JSON and Atom: serving a feed, and polling one.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use xmlparser::Token;

use crate::node::{Archive, Intake};
use crate::{Blame, Network, Report, Route, UnixTime, VerifyError};

const PAGE_REPORTS: usize = 256;
const PAGE_BYTES: usize = 256 * 1024;
const MAX_RESPONSE_BYTES: u64 = 2 << 20;
/// Pages read in one poll, so that no feed can keep the poller busy for ever.
const MAX_PAGES: usize = 1024;
const NAMESPACE: &str = "urn:hashbeat:1";

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Page {
    network: Network,
    /// Changes when the server restarts, which voids older cursors.
    epoch: u64,
    /// The `after` of the next page.
    cursor: u64,
    /// Encoded reports, in hex.
    reports: Vec<String>,
}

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
            paging.after.unwrap_or_else(|| self.archive.last_position().saturating_sub(50));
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
pub fn feed_routes(network: Network, archive: Arc<dyn Archive>) -> Router {
    Router::new()
        .route("/v1/reports", get(json))
        .route("/v1/reports.atom", get(atom))
        .with_state(Source { network, epoch: UnixTime::now().to_millis(), archive })
}

async fn json(State(source): State<Source>, Query(paging): Query<Paging>) -> Json<Page> {
    Json(source.page(&paging))
}

/// Every value in the document is a number, hex or a network's name, so none needs escaping.
async fn atom(State(source): State<Source>, Query(paging): Query<Paging>) -> impl IntoResponse {
    let Page { network, epoch, cursor, reports } = source.page(&paging);
    let date = |time: UnixTime| {
        jiff::Timestamp::from_second(time.to_secs() as i64).unwrap_or(jiff::Timestamp::UNIX_EPOCH)
    };
    let entry = |content: &String| {
        let Report { stream, sequence, parent, interval, .. } =
            Report::decode(&hex::decode(content).ok()?, network).ok()?;
        Some(format!(
            "<entry><id>{NAMESPACE}:{key}:{index}:{sequence}</id>\
             <title>Report {sequence} of stream {index}, on block {parent}</title>\
             <author><name>{key}</name></author><updated>{}</updated>\
             <content type=\"text\">{content}</content></entry>\n",
            date(interval.end),
            key = stream.key,
            index = stream.index,
        ))
    };
    let document = format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n\
         <feed xmlns=\"http://www.w3.org/2005/Atom\" xmlns:hb=\"{NAMESPACE}\">\n\
         <id>{NAMESPACE}:{network}</id><title>Hashbeat reports for {network}</title>\
         <updated>{}</updated><link rel=\"next\" href=\"?after={cursor}\"/>\
         <hb:network>{network}</hb:network><hb:epoch>{epoch}</hb:epoch><hb:cursor>{cursor}</hb:cursor>\n\
         {}</feed>\n",
        date(UnixTime::now()),
        reports.iter().filter_map(entry).collect::<String>(),
    );
    ([(CONTENT_TYPE, "application/atom+xml")], document)
}

/// Why a poll failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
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
    url: String,
    network: Network,
    client: ureq::Agent,
    epoch: u64,
    cursor: u64,
}

impl Feed {
    /// Starts at the beginning of the feed at `url`, which may be HTTP or HTTPS.
    pub fn new(url: &str, network: Network) -> Self {
        let client = super::client(Duration::from_secs(20));
        Self { url: url.to_owned(), network, client, epoch: 0, cursor: 0 }
    }

    /// Hands `intake` every report that is new since the last poll. It blocks.
    ///
    /// # Errors
    /// If the feed cannot be read. The next poll goes on from the same place.
    pub fn poll(&mut self, intake: &dyn Intake) -> Result<(), FeedError> {
        for _ in 0..MAX_PAGES {
            let page = self.fetch()?;
            if page.network != self.network {
                return Err(FeedError::WrongNetwork(page.network));
            }
            if std::mem::replace(&mut self.epoch, page.epoch) != page.epoch && self.cursor != 0 {
                self.cursor = 0;
                continue;
            }
            for report in &page.reports {
                let bytes = hex::decode(report).or(Err(FeedError::Format))?;
                match intake.receive(&bytes, Route::CatchUp) {
                    Err(error) if error.blame() == Blame::Sender => {
                        return Err(FeedError::Invalid(error));
                    }
                    _ => {}
                }
            }
            if page.cursor <= std::mem::replace(&mut self.cursor, page.cursor) {
                break;
            }
        }
        Ok(())
    }

    fn fetch(&self) -> Result<Page, FeedError> {
        let failed = |error| FeedError::Request(super::cause_of(error));
        let request = self.client.get(&self.url).query("after", self.cursor.to_string());
        let mut response = request.call().map_err(failed)?;
        if !response.status().is_success() {
            return Err(FeedError::Status(response.status().as_u16()));
        }
        let body = response.body_mut().with_config().limit(MAX_RESPONSE_BYTES).read_to_string();
        let body = body.map_err(failed)?;
        parse(&body).ok_or(FeedError::Format)
    }
}

pub(super) fn parse(body: &str) -> Option<Page> {
    serde_json::from_str(body).ok().or_else(|| parse_atom(body))
}

fn parse_atom(document: &str) -> Option<Page> {
    let mut texts: Vec<(&str, &str)> = Vec::new();
    let mut element = "";
    for token in xmlparser::Tokenizer::from(document) {
        match token.ok()? {
            Token::ElementStart { local, .. } => element = local.as_str(),
            Token::Text { text } => {
                texts.push((std::mem::take(&mut element), text.as_str().trim()))
            }
            _ => {}
        }
    }
    let named =
        |name: &'static str| texts.iter().filter(move |found| found.0 == name).map(|found| found.1);
    Some(Page {
        network: named("network").next()?.parse().ok()?,
        epoch: named("epoch").next()?.parse().ok()?,
        cursor: named("cursor").next()?.parse().ok()?,
        reports: named("content").map(str::to_owned).collect(),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    const ATOM: &str = "<feed><hb:network>bitcoin/8</hb:network><hb:epoch>1</hb:epoch><hb:cursor>2</hb:cursor>\
        <entry><content type=\"text\">00</content></entry></feed>";

    #[test]
    fn deep_nesting_is_no_page() {
        assert_eq!(super::parse(ATOM).unwrap().reports, ["00"]);
        assert!(
            ["<a>", "["].iter().all(|opening| super::parse(&opening.repeat(200_000)).is_none())
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_damage_panics_the_parser_or_adds_reports(at in 0..ATOM.len(), junk in "[<>&!?/\\[\"é -]{0,6}") {
            let page = super::parse(&format!("{}{junk}{}", &ATOM[..at], &ATOM[at + 1..]));
            prop_assert!(page.is_none_or(|page| page.reports.len() <= 1));
        }
    }
}
