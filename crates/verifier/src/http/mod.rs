//! What the agent, relay and subscriber share of HTTP: a bounded server, an access guard, and feeds.

mod access;
mod feed;
mod server;

use std::time::Duration;

pub use access::Secret;
pub use feed::{Feed, FeedError, feed_routes};
pub use server::{BindError, Server};

/// Returns a client that gives up after `timeout`, follows no redirect and uses no proxy.
///
/// It contacts only the URL that it is given, and leaves error statuses to the caller.
pub fn client(timeout: Duration) -> ureq::Agent {
    ureq::Agent::config_builder()
        .timeout_global(Some(timeout))
        .max_redirects(0)
        .proxy(None)
        .http_status_as_error(false)
        .user_agent(concat!("hashbeat/", env!("CARGO_PKG_VERSION")))
        .build()
        .into()
}

/// Returns the scheme, host and port of a URL, for logs. The rest may hold a secret.
pub fn origin_of(url: &str) -> String {
    let uri = url.parse::<axum::http::Uri>().unwrap_or_default();
    let port = uri.port().map(|port| format!(":{port}")).unwrap_or_default();
    format!("{}://{}{port}", uri.scheme_str().unwrap_or("?"), uri.host().unwrap_or("?"))
}

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing {
    pub fn feed_page(bytes: &[u8]) {
        super::feed::parse(&String::from_utf8_lossy(bytes));
    }
}

/// Returns why a request failed, without its URL.
pub fn cause_of(error: ureq::Error) -> String {
    match error {
        ureq::Error::BadUri(_) | ureq::Error::Http(_) => "the URL is not valid".into(),
        ureq::Error::Io(error) => error.to_string(),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_origin_has_no_password_path_or_query() {
        let origin = super::origin_of("https://user:secret@shop.example:8443/hook/key?token=x");
        assert_eq!(origin, "https://shop.example:8443");
    }
}
