//! Where shares come from. Each source hands them to the recorder.

pub(crate) mod capture;
pub(crate) mod http;
pub(crate) mod proxy;
pub(crate) mod record;
pub(crate) mod share_file;
pub mod stratum;
