//! Where reports go: from the recorder to the disk, and then to peers, feeds and the log.

mod delivery;
mod folder;
mod outbox;
pub(crate) mod peer_identity;
mod public_reports;
mod publisher;
mod reception;
pub(crate) mod report_log;

pub(crate) use outbox::Outbox;
pub(crate) use publisher::Publisher;
