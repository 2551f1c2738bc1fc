//! Where reports go: from the recorder to the disk, and then to peers, feeds and the log.

mod outbox;
mod public_reports;
mod publisher;
pub(crate) mod report_log;

pub(crate) use outbox::Outbox;
pub(crate) use publisher::Publisher;
