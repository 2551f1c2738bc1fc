//! Who may use a daemon's private routes.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, Version};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use subtle::ConstantTimeEq;

use super::caller::Caller;
use crate::Secret;

const SET_A_TOKEN: &str = "to set one, put a long random text in a file, start Hashbeat with \
                           --token-file FILE, and send the text as `Authorization: Bearer TEXT`";

/// Makes the routes private.
///
/// With a token, a request must show it, as `Authorization: Bearer` or `X-API-Key`. Without
/// one, it must name a loopback host and must not come from a web page on another origin.
pub(super) fn guard(routes: Router, token: Option<Secret>) -> Router {
    routes.route_layer(middleware::from_fn_with_state(token, admit))
}

/// Narrows private routes further. Without a token, they serve only the user that the server runs
/// as, and root, and no request that a proxy forwarded.
pub fn for_own_user(routes: Router) -> Router {
    routes.route_layer(middleware::from_fn(admit_own_user))
}

/// Marks a request that has shown the token.
#[derive(Clone)]
struct TokenShown;

async fn admit(State(token): State<Option<Secret>>, mut request: Request, next: Next) -> Response {
    if let Some((status, error)) = refusal(token.as_ref(), request.headers()) {
        return refuse(status, error);
    }
    if token.is_some() {
        request.extensions_mut().insert(TokenShown);
    }
    next.run(request).await
}

async fn admit_own_user(request: Request, next: Next) -> Response {
    let cause = if request.extensions().get::<TokenShown>().is_some() {
        None
    } else if is_forwarded(request.version(), request.headers()) {
        Some("a request that a proxy forwarded is not served")
    } else if !request.extensions().get().is_some_and(Caller::is_own_user) {
        Some("only the user that Hashbeat runs as, and root, are served")
    } else {
        None
    };
    match cause {
        Some(cause) => {
            refuse(StatusCode::FORBIDDEN, &format!("without a token, {cause}; {SET_A_TOKEN}"))
        }
        None => next.run(request).await,
    }
}

fn refuse(status: StatusCode, error: &str) -> Response {
    (status, Json(serde_json::json!({ "error": error }))).into_response()
}

/// A bare `proxy_pass` of nginx adds no header, but speaks HTTP/1.0.
fn is_forwarded(version: Version, headers: &HeaderMap) -> bool {
    let is_a_proxys = |name: &str| {
        name.starts_with("x-forwarded-") || ["forwarded", "via", "x-real-ip"].contains(&name)
    };
    version < Version::HTTP_11 || headers.keys().any(|name| is_a_proxys(name.as_str()))
}

fn refusal(token: Option<&Secret>, headers: &HeaderMap) -> Option<(StatusCode, &'static str)> {
    let header = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    if let Some(token) = token {
        let bearer = header("authorization").and_then(|value| value.split_once(' '));
        let bearer = bearer
            .and_then(|(scheme, token)| scheme.eq_ignore_ascii_case("bearer").then_some(token));
        let shown = bearer.or(header("x-api-key")).unwrap_or_default();
        let is_right = bool::from(shown.as_bytes().ct_eq(token.expose().as_bytes()));
        return (!is_right).then_some((StatusCode::UNAUTHORIZED, "the token is missing or wrong"));
    }
    // A page can point its own host name at 127.0.0.1, and then counts as the same origin.
    let host = header("host").unwrap_or("localhost");
    if !host.parse().is_ok_and(|host| is_loopback(&host)) {
        return Some((
            StatusCode::FORBIDDEN,
            "without a token, only loopback host names are served; set one with --token-file",
        ));
    }
    let is_foreign = header("origin")
        .is_some_and(|origin| origin.strip_prefix("http://") != Some(host))
        || header("sec-fetch-site").is_some_and(|site| !["same-origin", "none"].contains(&site));
    is_foreign.then_some((StatusCode::FORBIDDEN, "pages on other origins are not served"))
}

fn is_loopback(authority: &Authority) -> bool {
    let host = authority.host().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(token: Option<&str>, headers: &[(&'static str, &str)]) -> u16 {
        let headers =
            headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let refusal = refusal(token.map(Secret::new).as_ref(), &headers.collect());
        refusal.map_or(200, |(status, _)| status.as_u16())
    }

    #[test]
    fn without_a_token_only_this_origin_on_loopback_passes() {
        let host = ("host", "127.0.0.1:8339");
        assert_eq!(status(None, &[host]), 200);
        assert_eq!(status(None, &[("host", "[::1]:8339")]), 200);
        assert_eq!(status(None, &[host, ("origin", "http://127.0.0.1:8339")]), 200);
        assert_eq!(status(None, &[host, ("origin", "http://127.0.0.1:9000")]), 403);
        assert_eq!(status(None, &[host, ("origin", "null")]), 403);
        assert_eq!(status(None, &[host, ("sec-fetch-site", "same-site")]), 403);
        assert_eq!(status(None, &[("host", "rebound.example:8339")]), 403);
    }

    #[test]
    fn a_token_must_match() {
        assert_eq!(status(Some("abc"), &[("authorization", "Bearer abc")]), 200);
        assert_eq!(status(Some("abc"), &[("authorization", "bearer abc")]), 200);
        assert_eq!(status(Some("abc"), &[("x-api-key", "abc")]), 200);
        assert_eq!(status(Some("abc"), &[("authorization", "Bearer ab")]), 401);
        assert_eq!(status(Some("abc"), &[("host", "localhost")]), 401);
    }
}
