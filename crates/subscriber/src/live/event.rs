//! Events, and the names of the queues in which they wait.

use hashbeat_verifier::{BlockId, Secret, UnixTime};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use strum::{Display, VariantArray};
use utoipa::ToSchema;

use super::invoice::{BtcPayInvoice, Invoice};
use super::payment::Payment;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Display, VariantArray, Serialize, ToSchema)]
#[strum(serialize_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub(crate) enum AlertKind {
    Node,
    Store,
    Delivery,
    Btcpay,
    GossipLost,
    Held,
    HashRateDrop,
    ForkRace,
    PoolQuiet,
    Inconsistent,
    Overlap,
    Equivocation,
    RootstockLost,
    MergedDrop,
}

/// Something that is wrong just now.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub(crate) struct Alert {
    pub(crate) kind: AlertKind,
    /// The pool, block or server that it is about, or nothing.
    pub(crate) subject: String,
    /// What is wrong, in one sentence.
    pub(crate) message: String,
}

impl Alert {
    pub(crate) fn new(kind: AlertKind, subject: impl ToString, message: impl Into<String>) -> Self {
        Self { kind, subject: subject.to_string(), message: message.into() }
    }
}

/// A new tip of the best chain.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub(crate) struct NewTip {
    #[schema(value_type = String)]
    pub(crate) hash: BlockId,
    pub(crate) height: u64,
}

/// What an event tells.
#[derive(Debug, Clone)]
pub(crate) enum News {
    Watch(Box<Payment>),
    Invoice(Box<Invoice>),
    BtcPay(BtcPayInvoice),
    Alert(Alert),
    Block(NewTip),
}

/// One of our invoices, or one of BTCPay's.
#[derive(Debug, Serialize, ToSchema)]
#[serde(untagged)]
enum AnyInvoice {
    Own(Box<Invoice>),
    BtcPay(BtcPayInvoice),
}

/// What the event stream and the webhooks carry.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Event)]
pub(crate) struct EventBody {
    /// The same in each try of one delivery.
    id: String,
    /// On a `superseded` event, the id of the release that it is sent in place of.
    #[serde(skip_serializing_if = "Option::is_none")]
    corrects: Option<String>,
    /// `watch.STATE`, `invoice.STATE`, either with `superseded` for the state, `alert` or `block`.
    #[serde(rename = "type")]
    kind: String,
    time_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    payment: Option<Box<Payment>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    invoice: Option<AnyInvoice>,
    #[serde(skip_serializing_if = "Option::is_none")]
    alert: Option<Alert>,
    #[serde(skip_serializing_if = "Option::is_none")]
    block: Option<NewTip>,
}

/// An event, ready to be sent.
#[derive(Debug, Clone)]
pub(crate) struct Event {
    pub(crate) kind: String,
    /// The payment or invoice that it is about, or else its own id.
    pub(crate) subject: String,
    /// An [`EventBody`], as JSON.
    pub(crate) body: String,
}

impl Event {
    pub(crate) fn new(news: News, now: UnixTime) -> Self {
        let plain = |kind: String| EventBody {
            id: hex::encode(rand::random::<[u8; 16]>()),
            kind,
            time_ms: now.to_millis(),
            payment: None,
            corrects: None,
            invoice: None,
            alert: None,
            block: None,
        };
        let body = match news {
            News::Watch(payment) => {
                let kind = format!("watch.{}", payment.state);
                EventBody { payment: Some(payment), ..plain(kind) }
            }
            News::Invoice(invoice) => {
                let kind = format!("invoice.{}", invoice.state);
                EventBody { invoice: Some(AnyInvoice::Own(invoice)), ..plain(kind) }
            }
            News::BtcPay(invoice) => {
                let kind = format!("invoice.{}", invoice.state);
                EventBody { invoice: Some(AnyInvoice::BtcPay(invoice)), ..plain(kind) }
            }
            News::Alert(alert) => EventBody { alert: Some(alert), ..plain("alert".into()) },
            News::Block(tip) => EventBody { block: Some(tip), ..plain("block".into()) },
        };
        let subject = match (&body.payment, &body.invoice) {
            (Some(payment), _) => payment.txid.to_string(),
            (_, Some(AnyInvoice::Own(invoice))) => invoice.id.clone(),
            (_, Some(AnyInvoice::BtcPay(invoice))) => invoice.id.clone(),
            _ => body.id.clone(),
        };
        Self { body: serde_json::json!(body).to_string(), kind: body.kind, subject }
    }
}

/// The name of a queue of deliveries in the store.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct QueueId(pub(crate) String);

impl QueueId {
    /// Names the queue in which BTCPay's invoices wait to be settled.
    pub(crate) fn btcpay() -> Self {
        Self("btcpay".into())
    }

    /// Names a URL's queue without keeping the URL. Nothing in the store can choose a destination.
    pub(crate) fn of_webhook(url: &Secret) -> Self {
        Self(hex::encode(&Sha256::digest(url.expose())[..16]))
    }
}
