//! Who may use a daemon's private routes.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use subtle::ConstantTimeEq;

use crate::Secret;

/// Makes the routes private.
///
/// With a token, a request must show it, as `Authorization: Bearer` or `X-API-Key`. Without
/// one, it must name a loopback host and must not come from a web page on another origin.
pub(super) fn guard(routes: Router, token: Option<Secret>) -> Router {
    routes.route_layer(middleware::from_fn_with_state(token, admit))
}

async fn admit(State(token): State<Option<Secret>>, request: Request, next: Next) -> Response {
    match refusal(token.as_ref(), request.headers()) {
        Some((status, error)) => {
            (status, Json(serde_json::json!({ "error": error }))).into_response()
        }
        None => next.run(request).await,
    }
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
            "without a token, only loopback host names are served",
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
