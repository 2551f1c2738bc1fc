//! Follows a chain source: its headers, its side branches and its health.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use hashbeat_verifier::{BlockId, Route, UnixTime};

use crate::live::backend::ChainSource;
use crate::live::chain::{
    BackendHealth, BlockRef, ChainUpdate, HeaderEntry, Lag, Problem, health, is_late,
};
use crate::live::engine::{Engine, State};

/// Listing the tips walks Bitcoin Core's whole block index, so between blocks it is seldom done.
const READ_TIPS_EVERY: Duration = Duration::from_secs(35);
/// How often a source is asked while something is wrong with it, and while it is only behind.
const POLL_UNHEALTHY: Duration = Duration::from_secs(1);
const POLL_BEHIND: Duration = Duration::from_millis(200);
/// A block's arrival is known if the source was level with us this recently.
const LEVEL_LASTS: Duration = Duration::from_secs(6);
/// Beyond this many side branches, only the highest are followed.
const MAX_SIDE_TIPS: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct Follower {
    /// When the tips were last read, and what the source said of its health then.
    tips_read: Option<(Instant, Result<(), Problem>)>,
    confirms_clock: bool,
    /// When the source was last known to be level with us. A block that comes soon after is new.
    level_at: Option<Instant>,
}

impl Follower {
    /// Polls once, and returns how long the next poll can wait if nothing wakes it.
    pub(crate) fn poll(&mut self, engine: &Engine) -> Duration {
        let source = &*engine.source;
        let reading = engine.tips.wanted(engine.now().steady);
        if reading.is_some() {
            source.refresh();
            self.tips_read = None;
        }
        let result = self.follow_chain(engine, source, reading.is_some());
        let wait = match result {
            Ok(()) => READ_TIPS_EVERY,
            Err(Problem::Behind(_)) => POLL_BEHIND,
            Err(_) => POLL_UNHEALTHY,
        };
        engine.set_backend_health(BackendHealth {
            result,
            at: Some(engine.now().steady),
            confirms_clock: self.confirms_clock,
        });
        if let Some(reading) = reading {
            engine.tips.finish(reading);
        }
        wait
    }

    fn follow_chain(
        &mut self,
        engine: &Engine,
        source: &dyn ChainSource,
        is_refreshed: bool,
    ) -> Result<(), Problem> {
        let tip = source.tip()?;
        let now = engine.now();
        let (is_level, heartbeat) = engine.read(|state, _| {
            let backend = &state.chain.backend;
            (
                state.chain.tree.best().last() == Some(&tip.block.id),
                backend.at.filter(|_| backend.result.is_ok()),
            )
        });
        let is_recent = |(at, health): &(Instant, Result<(), Problem>)| {
            now.steady - *at < if health.is_ok() { READ_TIPS_EVERY } else { LEVEL_LASTS }
        };
        if !is_level || source.has_cheap_tips() || !self.tips_read.as_ref().is_some_and(is_recent) {
            let was_level =
                self.level_at.max(heartbeat).is_some_and(|at| now.steady - at < LEVEL_LASTS);
            let arrival = was_level.then_some(now.wall);
            let update = Walk {
                engine,
                source,
                first_height: tip.first_height,
                entries: Vec::new(),
                fetched: HashSet::new(),
            }
            .to(tip.block, arrival, now.wall)?;
            if !is_level || engine.read(|state, _| state.chain.tree.side_tips() != update.side_tips)
            {
                engine.advance(update);
            }
            // Cheap tips are only what the source last heard, until it is refreshed.
            if is_refreshed || !source.has_cheap_tips() {
                engine.note_tips_read(now.steady);
            }
            let (their_time, now) = (source.check_health(), engine.now());
            self.confirms_clock =
                matches!(their_time, Ok(Some(time)) if health::agrees(time, now.wall));
            self.tips_read = Some((now.steady, their_time.map(drop)));
        }
        self.level_at = Some(engine.now().steady);
        if tip.behind > 0 {
            return Err(Problem::Behind(tip.behind));
        }
        self.tips_read.as_ref().map_or(Ok(()), |(_, result)| result.clone())
    }
}

/// The fetching of the headers that are missing.
struct Walk<'a> {
    engine: &'a Engine,
    source: &'a dyn ChainSource,
    first_height: u64,
    entries: Vec<HeaderEntry>,
    /// The blocks that have been walked over.
    fetched: HashSet<BlockId>,
}

impl Walk<'_> {
    fn to(
        mut self,
        tip: BlockRef,
        arrival: Option<UnixTime>,
        now: UnixTime,
    ) -> Result<ChainUpdate, Problem> {
        let mut rivals = self.source.rival_tips(tip.id)?;
        let (first_fetched, lowest) = self.engine.read(|State { chain, .. }, _| {
            let first_fetched = tip.height.saturating_sub(chain.least_kept);
            let first = chain.tree.tip().map_or(first_fetched, |_| chain.tree.first_height());
            (first_fetched, first.max(tip.height.saturating_sub(chain.kept)))
        });
        self.back_from(tip, first_fetched, arrival)?;
        let lag = match (self.entries.iter().any(|entry| is_late(&entry.header, now)), arrival) {
            (false, _) => Lag::None,
            (true, Some(_)) => Lag::IsLate,
            (true, None) => Lag::WasAway,
        };
        // A branch that has fallen this far behind threatens nothing, and no report is on it.
        let reach = u64::from(Route::CatchUp.max_age());
        rivals.retain(|rival| rival.height.saturating_add(reach) >= tip.height);
        rivals.sort_by_key(|rival| (Reverse(rival.height), rival.id));
        rivals.truncate(MAX_SIDE_TIPS);
        for rival in &rivals {
            self.back_from(*rival, lowest, None)?;
        }
        let side_tips = rivals.iter().map(|rival| rival.id).collect();
        Ok(ChainUpdate { entries: self.entries, tip: tip.id, side_tips, lag })
    }

    /// Fetches the headers between a block and our best chain, down to the `lowest` height.
    /// Walking by parent hash cannot be confused by a reorganisation on the way.
    fn back_from(
        &mut self,
        block: BlockRef,
        lowest: u64,
        arrival: Option<UnixTime>,
    ) -> Result<(), Problem> {
        let mut id = block.id;
        for height in (lowest.max(self.first_height)..=block.height).rev() {
            let (is_best, known_parent) = self.engine.read(|state, _| {
                let tree = &state.chain.tree;
                (tree.is_best(id), tree.get(id).map(|entry| entry.header.parent()))
            });
            if is_best || !self.fetched.insert(id) {
                break;
            }
            // A known block may be on a long branch that an earlier walk left unfinished.
            id = match known_parent {
                Some(parent) => parent,
                None => {
                    let header = self.source.header(id)?;
                    let parent = header.parent();
                    let arrival = arrival.filter(|now| {
                        self.engine.read(|state, _| state.chain.can_time(header.time(), *now))
                    });
                    self.entries.push(HeaderEntry { header, height, arrival, coinbase: None });
                    parent
                }
            };
        }
        Ok(())
    }
}
