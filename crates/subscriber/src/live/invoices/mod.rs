//! Invoices: which outputs pay each, and when it is released. These rules store nothing.

mod book;
mod record;
mod request;
mod review;
mod scan;

pub(crate) use self::book::Invoices;
pub(crate) use self::record::InvoiceRecord;
pub(crate) use self::request::{InvoiceRequest, destination};
pub(crate) use self::review::InvoiceTransition;
pub(crate) use self::scan::Scan;
