//! Events, and the names of the queues in which they wait.

use hashbeat_verifier::{BlockId, Secret, Txid, UnixTime};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use strum::{Display, VariantArray};
use utoipa::ToSchema;

use super::invoice::{Invoice, InvoiceState, OutsideInvoice};
use super::payment::{Payment, PaymentState};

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
    ManyForks,
    HiddenBranch,
    SlowPace,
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

/// Names an order in the store. An invoice's is the id that the API shows.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct OrderId(pub(crate) String);

impl OrderId {
    pub(crate) fn of_watch(txid: Txid, label: Option<&str>) -> Self {
        Self(label.map_or_else(|| txid.to_string(), |label| format!("{txid}/{label}")))
    }

    pub(crate) fn of_outside_invoice(id: &str) -> Self {
        Self(format!("outside/{id}"))
    }
}

/// Names an event. It is the same in each try of a delivery.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct EventId(pub(crate) String);

/// An event's `type`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, derive_more::Display)]
pub(crate) enum EventKind {
    #[display("watch.{_0}")]
    Watch(PaymentState),
    #[display("invoice.{_0}")]
    Invoice(InvoiceState),
    #[display("alert")]
    Alert,
    #[display("block")]
    Block,
}

impl EventKind {
    pub(crate) fn is_release(self) -> bool {
        matches!(self, Self::Watch(PaymentState::Release) | Self::Invoice(InvoiceState::Release))
    }

    /// Returns the type of the release that an event of this type could end.
    pub(crate) fn release(self) -> Self {
        match self {
            Self::Watch(_) => Self::Watch(PaymentState::Release),
            Self::Invoice(_) => Self::Invoice(InvoiceState::Release),
            other => other,
        }
    }
}

/// What an event is about, under the name of its field.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Content {
    Payment(Box<Payment>),
    Invoice(Box<Invoice>),
    #[serde(rename = "invoice")]
    OutsideInvoice(OutsideInvoice),
    Alert(Alert),
    Block(NewTip),
}

/// A release that has been announced.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReleaseEvent {
    pub(crate) id: EventId,
    /// The webhooks that have taken it.
    pub(crate) taken_by: Vec<QueueId>,
}

#[derive(Debug, Clone)]
pub(crate) struct Event {
    pub(crate) id: EventId,
    pub(crate) time: UnixTime,
    pub(crate) content: Content,
    pub(crate) order: Option<OrderId>,
    /// The release that no longer holds, if this is the first event since.
    pub(crate) ends: Option<ReleaseEvent>,
}

impl Event {
    pub(crate) fn new(content: Content, time: UnixTime) -> Self {
        let id = EventId(hex::encode(rand::random::<[u8; 16]>()));
        Self { id, time, content, order: None, ends: None }
    }

    pub(crate) fn kind(&self) -> EventKind {
        match &self.content {
            Content::Payment(payment) => EventKind::Watch(payment.state),
            Content::Invoice(invoice) => EventKind::Invoice(invoice.state),
            Content::OutsideInvoice(invoice) => EventKind::Invoice(invoice.state),
            Content::Alert(_) => EventKind::Alert,
            Content::Block(_) => EventKind::Block,
        }
    }

    /// Returns the id of the payment or invoice that it is about, or else its own.
    pub(crate) fn subject(&self) -> String {
        match &self.content {
            Content::Payment(payment) => payment.txid.to_string(),
            Content::Invoice(invoice) => invoice.id.clone(),
            Content::OutsideInvoice(invoice) => invoice.id.clone(),
            Content::Alert(_) | Content::Block(_) => self.id.0.clone(),
        }
    }

    /// Returns what the event stream and the webhooks carry, as [`EventBody`] describes it.
    pub(crate) fn to_json(&self) -> String {
        let mut body = serde_json::json!(self.content);
        body["id"] = self.id.0.clone().into();
        body["type"] = self.kind().to_string().into();
        body["time_ms"] = self.time.to_millis().into();
        if let Some(release) = &self.ends {
            body["ends"] = release.id.0.clone().into();
        }
        body.to_string()
    }
}

/// One of our invoices, or one of BTCPay's.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it only describes")]
enum AnyInvoice {
    Own(Box<Invoice>),
    Outside(OutsideInvoice),
}

/// What the event stream and the webhooks carry.
#[derive(ToSchema)]
#[schema(as = Event)]
#[expect(dead_code, reason = "it only describes")]
pub(crate) struct EventBody {
    /// The same in each try of one delivery.
    id: String,
    /// On a `superseded` event, the id of the release that it is sent in place of.
    corrects: Option<String>,
    /// The id of the release that no longer holds, on the first event after it.
    ends: Option<String>,
    /// `watch.STATE`, `invoice.STATE`, either with `superseded` for the state, `alert` or `block`.
    r#type: String,
    time_ms: u64,
    payment: Option<Payment>,
    invoice: Option<AnyInvoice>,
    alert: Option<Alert>,
    block: Option<NewTip>,
}

/// The name of a queue of deliveries in the store.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct QueueId(pub(crate) String);

impl QueueId {
    /// Names the queue of the outside invoices that their server is to be asked about.
    pub(crate) fn checks() -> Self {
        Self("checks".into())
    }

    /// Names a URL's queue without keeping the URL. Nothing in the store can choose a destination.
    pub(crate) fn of_webhook(url: &Secret) -> Self {
        Self(hex::encode(&Sha256::digest(url.expose())[..16]))
    }
}
