//! What a subscriber is told of BTCPay Server.

use hashbeat_verifier::Secret;

/// The link to BTCPay Server.
#[derive(Debug, Clone)]
pub struct BtcPay {
    /// The server's URL, which may hold a secret.
    pub url: Secret,
    /// A key that may view and modify invoices.
    pub api_key: Secret,
    /// The secret of the webhook that BTCPay sends to `/v1/btcpay`.
    pub webhook_secret: Secret,
    /// The stores whose invoices are listed even before a webhook names them.
    pub stores: Vec<String>,
}
