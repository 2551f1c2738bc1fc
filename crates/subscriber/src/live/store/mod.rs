//! The SQLite store. Each batch of changes is one durable transaction.

mod change;
mod columns;
mod database;
mod events;
mod migration;
mod orders;
mod pending;
mod version_3;

pub(crate) use self::change::Change;
pub(crate) use self::database::Store;
pub(crate) use self::events::{Delivery, QueuedRelease};
pub(crate) use self::orders::{Census, List};
pub(crate) use self::pending::Pending;
