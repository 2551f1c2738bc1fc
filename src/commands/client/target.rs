//! What a command that asks about a payment can be given.

use std::str::FromStr;

use bitcoin::address::NetworkUnchecked;
use hashbeat_verifier::Txid;

#[derive(Debug, Clone)]
pub(super) enum Target {
    Transaction(Txid),
    Invoice(String),
    Address(String),
    Uri(String),
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let is_hex = |digits: &str| digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        if text.strip_prefix("inv-").is_some_and(is_hex) {
            Ok(Self::Invoice(text.into()))
        } else if text.to_ascii_lowercase().starts_with("bitcoin:") {
            Ok(Self::Uri(text.into()))
        } else if text.parse::<bitcoin::Address<NetworkUnchecked>>().is_ok() {
            Ok(Self::Address(text.into()))
        } else {
            let other =
                |error| format!("{error}; nor is it an invoice's id, an address or a BIP 321 URI");
            text.parse().map(Self::Transaction).map_err(other)
        }
    }
}
