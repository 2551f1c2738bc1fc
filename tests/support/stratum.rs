//! Reads a Stratum connection a line at a time.

use hashbeat_agent::stratum::{Batch, Conversation, Event, Rebuilt, Side};

#[derive(Default)]
pub(crate) struct Session(Conversation);

impl Session {
    /// Returns what one line says. Its line feed may be left out.
    pub(crate) fn read(&mut self, side: Side, line: &[u8]) -> Option<Event> {
        let (mut batch, mut found) = (Batch::default(), None);
        self.0.read(side, &[line.trim_ascii_end(), b"\n"].concat(), (), &mut batch);
        batch.drain(|(), event| assert!(found.replace(event).is_none(), "one line, two events"));
        found
    }

    /// Reads a line of the pool's, which must be understood.
    pub(crate) fn pool_line(&mut self, line: &[u8]) {
        assert!(!matches!(self.read(Side::Pool, line), Some(Event::Unparsed)));
    }

    /// Returns the share in a line of the miner's, if it has one that can be rebuilt.
    pub(crate) fn share(&mut self, line: &[u8]) -> Option<Rebuilt> {
        match self.read(Side::Miner, line)? {
            Event::Share(share) => Some(share),
            _ => None,
        }
    }
}
