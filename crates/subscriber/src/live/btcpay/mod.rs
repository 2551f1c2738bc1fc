//! All that knows BTCPay Server. Its invoices are orders whose set of transactions it edits.

mod link;
mod messages;
pub(crate) mod route;
mod settings;

pub(crate) use self::link::Link;
pub use self::settings::BtcPay;
