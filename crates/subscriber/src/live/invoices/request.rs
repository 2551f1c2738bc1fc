//! What a shop asks to be paid, and where.

use std::time::Duration;

use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Amount, Network};

use crate::Probability;

#[derive(Debug, Clone)]
pub(crate) struct InvoiceRequest {
    pub(crate) address: Address,
    pub(crate) amount: Amount,
    pub(crate) label: Option<String>,
    pub(crate) expires_in: Option<Duration>,
    /// Whether outputs in the last 144 blocks count too.
    pub(crate) count_earlier: bool,
    pub(crate) risk_limit: Option<Probability>,
    /// What the goods are worth, if that is not the amount in satoshis.
    pub(crate) worth: Option<f64>,
}

/// Returns where to pay and how much, from an address or a BIP-21 URI, or says what is wrong.
pub(crate) fn destination(
    address: Option<&str>,
    uri: Option<&str>,
    amount_sat: Option<u64>,
    network: Network,
) -> Result<(Address, Amount), String> {
    let given = amount_sat.map(Amount::from_sat);
    let (address, amount): (Address<NetworkUnchecked>, _) = match (address, uri) {
        (Some(address), None) => {
            let parsed = address.trim().parse();
            (
                parsed.or(Err("that is not a Bitcoin address: check it for a mistyped letter"))?,
                given,
            )
        }
        (None, Some(uri)) => {
            if uri.split(['?', '&']).filter(|pair| pair.starts_with("amount=")).count() > 1 {
                return Err("the URI has more than one amount".into());
            }
            // The parser cuts the scheme off by its length in bytes.
            if !uri.trim().is_char_boundary("bitcoin:".len()) {
                return Err("that is not a BIP-21 URI: it must begin with bitcoin:".into());
            }
            let uri: bip21::Uri<'_, NetworkUnchecked> =
                uri.trim().parse().map_err(|error| format!("that is not a BIP-21 URI: {error}"))?;
            if uri.amount.zip(given).is_some_and(|(own, given)| own != given) {
                return Err("the URI and amount_sat give different amounts".into());
            }
            (uri.address, uri.amount.or(given))
        }
        _ => return Err("give either an address or a uri".into()),
    };
    let wrong_network = |_| format!("that address is of another network than {network}");
    let address = address.require_network(network).map_err(wrong_network)?;
    let amount = amount.ok_or("give the amount to be paid, as amount_sat or in the URI")?;
    if amount == Amount::ZERO || amount > Amount::MAX_MONEY {
        return Err("the amount must be from 1 satoshi to 21 million bitcoin".into());
    }
    Ok((address, amount))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: &str = "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4";

    #[test]
    fn a_uri_is_read_as_wallets_write_it_and_to_the_satoshi() {
        let upper = ADDRESS.to_uppercase();
        for (uri, given, expected) in [
            (format!("bitcoin:{ADDRESS}?amount=0.29"), None, Ok(29_000_000)),
            (format!("BITCOIN:{upper}?amount=.00000001&label=A%20B&lightning=ln1"), None, Ok(1)),
            (format!("bitcoin:{ADDRESS}"), Some(5), Ok(5)),
            (format!("bitcoin:{ADDRESS}?amount=1"), Some(5), Err("different amounts")),
            (format!("bitcoin:{ADDRESS}"), None, Err("give the amount")),
            (format!("bitcoin:{ADDRESS}?amount=0"), None, Err("from 1 satoshi")),
            (format!("bitcoin:{ADDRESS}?amount=0.000000001"), None, Err("BIP-21")),
            (format!("bitcoin:{ADDRESS}?amount=1,5"), None, Err("BIP-21")),
            (format!("bitcoin:{ADDRESS}?amount=1&amount=0.1"), None, Err("more than one amount")),
            (format!("bitcoin:{ADDRESS}?amount=1&req-other=1"), None, Err("BIP-21")),
            ("bitcoié".into(), None, Err("BIP-21")),
            ("bitcoin\u{e9}x".into(), None, Err("BIP-21")),
            (
                "bitcoin:tb1qw508d6qejxtdg4y5r3zarvary0c5xw7kxpjzsx?amount=1".into(),
                None,
                Err("another network"),
            ),
        ] {
            match (destination(None, Some(&uri), given, Network::Bitcoin), expected) {
                (Ok((address, amount)), Ok(sat)) => {
                    assert_eq!((&*address.to_string(), amount.to_sat()), (ADDRESS, sat))
                }
                (Err(error), Err(cause)) => assert!(error.contains(cause), "{uri}: {error}"),
                (found, _) => panic!("{uri}: {found:?}"),
            }
        }
    }
}
