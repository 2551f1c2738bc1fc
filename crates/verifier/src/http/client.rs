//! A blocking client of one URL.

use std::sync::LazyLock;
use std::time::Duration;

use bitcoin::base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use ureq::http::header::AUTHORIZATION;
use ureq::http::{HeaderValue, Request, Uri};
use ureq::middleware::MiddlewareNext;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::typestate::{WithBody, WithoutBody};
use ureq::{Agent, RequestBuilder, SendBody};
use url::Url;

use crate::Secret;
use crate::text::printable;

/// A URL, and a client that contacts nothing else: it follows no redirect and uses no proxy.
///
/// It prints as the scheme, host and port alone, since the rest may hold a secret.
/// Error statuses are left to the caller.
#[derive(Debug, Clone, derive_more::Display)]
#[display("{origin}")]
pub struct Endpoint {
    url: Secret,
    origin: String,
    has_login: bool,
    agent: Agent,
}

impl Endpoint {
    /// Returns a client whose requests give up after `timeout`, if `url` is HTTP or HTTPS.
    ///
    /// As with curl, a `user:password@` is percent-decoded and sent as Basic authentication, unless
    /// a request has its own `Authorization`, and a fragment is not sent.
    pub fn new(url: &str, timeout: Duration) -> Option<Self> {
        let is_plain = url.contains("://") && !url.trim().contains(char::is_whitespace);
        let mut url = Url::parse(url).ok().filter(|_| is_plain)?;
        if !["http", "https"].contains(&url.scheme()) {
            return None;
        }
        let login = take_login(&mut url);
        url.set_fragment(None);
        url.as_str().parse::<Uri>().ok()?;
        let mut config = Agent::config_builder()
            .timeout_global(Some(timeout))
            .max_redirects(0)
            .proxy(None)
            .http_status_as_error(false)
            .user_agent(concat!("hashbeat/", env!("CARGO_PKG_VERSION")));
        if url.scheme() == "https" {
            config = config.tls_config(TlsConfig::builder().root_certs(ROOTS.clone()).build());
        }
        let has_login = login.is_some();
        if let Some(login) = login {
            config = config.middleware(
                move |mut request: Request<SendBody<'_>>, next: MiddlewareNext<'_>| {
                    request.headers_mut().entry(AUTHORIZATION).or_insert(login.clone());
                    next.handle(request)
                },
            );
        }
        Some(Self {
            origin: url.origin().ascii_serialization(),
            url: Secret::new(url),
            has_login,
            agent: config.build().into(),
        })
    }

    /// Tells whether the URL has a user or a password.
    pub fn has_login(&self) -> bool {
        self.has_login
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

    /// Adds to the URL's path, and keeps its query.
    fn join(&self, path: &str) -> String {
        let url = self.url.expose();
        match url.split_once('?') {
            _ if path.is_empty() => url.to_owned(),
            None => format!("{}/{path}", url.trim_end_matches('/')),
            Some((base, query)) => {
                let separator = if path.contains('?') { '&' } else { '?' };
                format!("{}/{path}{separator}{query}", base.trim_end_matches('/'))
            }
        }
    }
}

/// Takes the user and password out of a URL, and returns them as an `Authorization` header.
fn take_login(url: &mut Url) -> Option<HeaderValue> {
    let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    url.set_username("").and_then(|()| url.set_password(None)).ok().filter(|()| login != ":")?;
    let decoded: Vec<u8> = percent_decode_str(&login).collect();
    let mut header =
        HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(decoded))).ok()?;
    header.set_sensitive(true);
    Some(header)
}

/// Tells whether a status says that a server is down or busy, which may pass, and not that the
/// request was wrong.
pub fn is_outage(status: u16) -> bool {
    matches!(status, 408 | 425 | 429 | 500 | 502..=504 | 507 | 520..=530)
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
    fn a_path_goes_before_the_query_and_no_fragment_is_kept() {
        for (url, path, joined) in [
            ("HTTP://Shop.example/a/../pay/#top", "v1/status", "http://shop.example/pay/v1/status"),
            (
                "http://shop.example/pay?key=1",
                "v1/status",
                "http://shop.example/pay/v1/status?key=1",
            ),
            ("http://shop.example?key=1", "list?take=2", "http://shop.example/list?take=2&key=1"),
            ("https://u:p@bücher.example/hook#x", "", "https://xn--bcher-kva.example/hook"),
        ] {
            assert_eq!(Endpoint::new(url, Duration::ZERO).unwrap().join(path), joined);
        }
    }

    #[test]
    fn only_http_and_https_urls_are_taken() {
        for url in [
            "shop.example/hook",
            "ftp://shop.example",
            "http://",
            "http://a b",
            "http://shop.example:99999",
            "http:shop",
            "",
        ] {
            assert!(Endpoint::new(url, Duration::ZERO).is_none(), "{url}");
        }
    }
}
