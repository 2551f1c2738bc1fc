//! A blocking client of one URL.

use std::fmt;
use std::sync::LazyLock;
use std::time::Duration;

use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::typestate::{WithBody, WithoutBody};
use ureq::{Agent, RequestBuilder};

use crate::Secret;
use crate::internal::printable;

/// A URL, and a client that contacts nothing else: it follows no redirect and uses no proxy.
///
/// It prints as the scheme, host and port alone, since the rest may hold a secret.
/// Error statuses are left to the caller.
#[derive(Debug, Clone)]
pub struct Endpoint {
    url: Secret,
    origin: String,
    agent: Agent,
}

impl Endpoint {
    /// Returns a client whose requests give up after `timeout`, if `url` is HTTP or HTTPS.
    pub fn new(url: &str, timeout: Duration) -> Option<Self> {
        let uri: Uri = url.parse().ok()?;
        let scheme = uri.scheme_str().filter(|scheme| ["http", "https"].contains(scheme))?;
        let host = uri.host().filter(|host| !host.is_empty())?;
        let port = uri.port().map(|port| format!(":{port}")).unwrap_or_default();
        let mut config = Agent::config_builder()
            .timeout_global(Some(timeout))
            .max_redirects(0)
            .proxy(None)
            .http_status_as_error(false)
            .user_agent(concat!("hashbeat/", env!("CARGO_PKG_VERSION")));
        if scheme == "https" {
            config = config.tls_config(TlsConfig::builder().root_certs(ROOTS.clone()).build());
        }
        Some(Self {
            url: Secret::new(url),
            origin: format!("{scheme}://{host}{port}"),
            agent: config.build().into(),
        })
    }

    /// Like [`Endpoint::new`], but a bare `host:port` means HTTP.
    pub fn from_address(address: &str, timeout: Duration) -> Option<Self> {
        let scheme = if address.contains("://") { "" } else { "http://" };
        Self::new(&format!("{scheme}{address}"), timeout)
    }

    /// Starts a `GET` of `path` under the URL. An empty path means the URL itself.
    pub fn get(&self, path: &str) -> RequestBuilder<WithoutBody> {
        self.agent.get(self.join(path))
    }

    /// Starts a `POST` of JSON.
    pub fn post(&self, path: &str) -> RequestBuilder<WithBody> {
        self.agent.post(self.join(path)).content_type("application/json")
    }

    /// Starts a `DELETE`.
    pub fn delete(&self, path: &str) -> RequestBuilder<WithoutBody> {
        self.agent.delete(self.join(path))
    }

    fn join(&self, path: &str) -> String {
        match path {
            "" => self.url.expose().to_owned(),
            _ => format!("{}/{path}", self.url.expose().trim_end_matches('/')),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.origin)
    }
}

/// The system's certificate authorities, which may include a company's own.
/// A bare container has none, and gets Mozilla's list.
static ROOTS: LazyLock<RootCerts> = LazyLock::new(|| {
    let system = rustls_native_certs::load_native_certs().certs;
    if system.is_empty() {
        return RootCerts::WebPki;
    }
    system.iter().map(|der| Certificate::from_der(der).to_owned()).into()
});

/// Returns why a request failed, without its URL.
pub fn cause_of(error: ureq::Error) -> String {
    let cause = match error {
        ureq::Error::BadUri(_) | ureq::Error::Http(_) => "the URL is not valid".into(),
        ureq::Error::Io(error) => error.to_string(),
        ureq::Error::Timeout(_) => "no answer came in time".into(),
        other => other.to_string(),
    };
    // A certificate's names are outside text.
    printable(&cause, 300)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_prints_no_password_path_or_query() {
        let url = "https://user:sesame@shop.example:8443/hook/sesame?token=sesame";
        let endpoint = Endpoint::new(url, Duration::ZERO).unwrap();
        assert_eq!(endpoint.to_string(), "https://shop.example:8443");
        assert!(!format!("{endpoint:?}").contains("sesame"));
    }

    #[test]
    fn only_http_and_https_urls_are_taken() {
        for url in ["shop.example/hook", "ftp://shop.example", "http://", "http://a b", ""] {
            assert!(Endpoint::new(url, Duration::ZERO).is_none(), "{url}");
        }
    }
}
