//! The reports that peers and feed readers may have.
//!
//! They are apart from the outbox, so that a slow disk does not hold those readers up.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use hashbeat_verifier::node::Archive;
use hashbeat_verifier::{MessageId, SignedReport};
use parking_lot::Mutex;

#[derive(Debug, Default)]
pub(crate) struct PublicReports(Mutex<Listing>);

#[derive(Debug, Default)]
struct Listing {
    last_position: u64,
    order: BTreeMap<u64, MessageId>,
    by_id: HashMap<MessageId, Arc<SignedReport>>,
    fetched: HashSet<MessageId>,
}

impl PublicReports {
    pub(crate) fn push(&self, report: Arc<SignedReport>) {
        let listing = &mut *self.0.lock();
        listing.last_position += 1;
        listing.order.insert(listing.last_position, report.id());
        listing.by_id.insert(report.id(), report);
    }

    pub(crate) fn remove(&self, id: MessageId) {
        let mut listing = self.0.lock();
        listing.order.retain(|_, listed| *listed != id);
        listing.by_id.remove(&id);
        listing.fetched.remove(&id);
    }

    pub(crate) fn is_fetched(&self, id: MessageId) -> bool {
        self.0.lock().fetched.contains(&id)
    }
}

impl Archive for PublicReports {
    fn list(&self, after: u64, limit: usize) -> Vec<(u64, MessageId)> {
        let listing = self.0.lock();
        let later = listing.order.range((Excluded(after), Unbounded));
        later.take(limit).map(|(position, id)| (*position, *id)).collect()
    }

    fn last_position(&self) -> u64 {
        self.0.lock().last_position
    }

    fn get(&self, id: MessageId) -> Option<Vec<u8>> {
        let mut listing = self.0.lock();
        let bytes = listing.by_id.get(&id)?.as_bytes().to_vec();
        listing.fetched.insert(id);
        Some(bytes)
    }
}
