//! The route of BTCPay Server's webhook.

use std::sync::Arc;

use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode};
use hashbeat_verifier::Txid;
use serde::Serialize;
use utoipa::ToSchema;

use super::link::Link;
use super::messages::{Notice, notice_in};
use crate::live::http::handler::{Answer, App, blocking};
use crate::live::http::refusal::Refusal;
use crate::live::signature;

#[derive(Serialize, ToSchema)]
pub(crate) struct Watching {
    /// The payment that is now watched, if the webhook named one.
    #[schema(value_type = Option<String>)]
    watching: Option<Txid>,
}

/// BTCPay Server's webhook, checked by its BTCPay-Sig header. Only with --btcpay-secret-file
#[utoipa::path(post, path = "/v1/btcpay", security(), request_body = Object, responses((status = 200, description = "OK", body = Watching)))]
pub(crate) async fn btcpay_webhook(
    app: App,
    link: Arc<Link>,
    headers: HeaderMap,
    body: Bytes,
) -> Answer<Watching> {
    let claimed = headers.get("btcpay-sig").and_then(|value| value.to_str().ok());
    let secret = &link.settings.webhook_secret;
    let is_signed = signature::is_signed(secret, claimed.unwrap_or_default(), &body);
    // A request with no signature at all is not BTCPay's, and says nothing of the secret.
    if claimed.is_some() {
        link.note_signature(&app, is_signed);
    }
    if !is_signed {
        return Err(Refusal(StatusCode::UNAUTHORIZED, "BTCPay-Sig is missing or wrong".into()));
    }
    let notice = notice_in(&serde_json::from_slice(&body).map_err(Refusal::bad_request)?);
    blocking(app, move |engine| {
        let Some((invoice, notice)) = notice else { return Ok(Watching { watching: None }) };
        invoice.store.as_ref().map_or(Ok(()), |store| link.note_store(engine, store, None))?;
        let watching = match notice {
            Notice::Watch(payment) => {
                engine.report(&invoice.report((vec![payment], 0), None), true)?;
                Some(payment.txid)
            }
            Notice::Check => engine.queue_check(invoice.to_string()).map(|()| None)?,
            Notice::Nothing => None,
        };
        Ok(Watching { watching })
    })
    .await
}
