//! What each order needs, and what to announce of it. These rules have no clock and store nothing.
//!
//! ```text
//! request --> Order --+
//! scan ----> Facts ---+--> Status --> answers
//!                                 --> review --> events
//! ```

mod answers;
mod book;
mod condition;
mod destination;
mod order;
mod part;
mod request;
mod review;
mod scan;
mod stakes;
mod status;

pub(crate) use self::answers::overall;
pub(crate) use self::book::{Book, Changes};
pub(crate) use self::condition::{AmountDue, Condition, Payee, Standing};
#[cfg(test)]
pub(crate) use self::destination::Destination;
pub(crate) use self::destination::destination;
pub(crate) use self::order::Order;
pub(crate) use self::part::{Announcement, Output};
pub use self::request::WatchRequest;
pub(crate) use self::request::{InvoiceRequest, MAX_LABEL_CHARS, OutsidePayment, OutsideReport};
pub(crate) use self::review::{delivered, review};
pub(crate) use self::scan::Scan;
pub(crate) use self::status::Status;
