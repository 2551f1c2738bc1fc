//! Where an invoice is to be paid and how much, from an address or a BIP 321 URI.

use std::collections::HashSet;

use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Amount, Denomination, Network};
use hashbeat_verifier::ChainParams;
use hashbeat_verifier::text::printable;
use percent_encoding::percent_decode_str;

const MAX_ADDRESSES: usize = 8;

#[derive(Debug, Clone)]
pub(crate) struct Destination {
    /// At least one.
    pub(crate) addresses: Vec<Address>,
    pub(crate) amount: Amount,
}

/// Reads a request's `address` or `uri` and its `amount_sat`, or says what is wrong with them.
pub(crate) fn destination(
    address: Option<&str>,
    uri: Option<&str>,
    amount_sat: Option<u64>,
    params: &ChainParams,
) -> Result<Destination, String> {
    let network = params.addresses();
    let given = amount_sat.map(Amount::from_sat);
    let (addresses, own) = match (address, uri) {
        (Some(address), None) => (vec![read_address(address.trim(), network)?], None),
        (None, Some(uri)) => read_uri(uri.trim(), network)?,
        _ => return Err("give either an address or a uri".into()),
    };
    if own.zip(given).is_some_and(|(own, given)| own != given) {
        return Err("the URI and amount_sat give different amounts".into());
    }
    let amount = own.or(given).ok_or("give the amount to be paid, as amount_sat or in the URI")?;
    if amount == Amount::ZERO || amount > params.supply {
        return Err(format!(
            "the amount must be from 1 satoshi to {} million bitcoin",
            params.supply.to_btc() / 1e6
        ));
    }
    Ok(Destination { addresses, amount })
}

fn read_address(text: &str, network: Network) -> Result<Address, String> {
    let shown = printable(text, 100);
    let address: Address<NetworkUnchecked> = text.parse().map_err(|_| {
        format!("{shown:?} is not a Bitcoin address: check it for a mistyped or stray character")
    })?;
    let wrong_network = |_| format!("the address {shown} is of another network than {network}");
    address.require_network(network).map_err(wrong_network)
}

fn read_uri(uri: &str, network: Network) -> Result<(Vec<Address>, Option<Amount>), String> {
    let (_, rest) = (uri.split_once(':'))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bitcoin"))
        .ok_or("the URI must begin with bitcoin:")?;
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let mut offered: Vec<String> = Vec::from_iter((!path.is_empty()).then(|| decode(path)));
    let (mut amount, mut single) = (None, HashSet::new());
    for pair in query.split('&') {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        let (key, value) = (printable(&decode(key), 40).to_ascii_lowercase(), decode(value));
        match &*key {
            "bc" | "tb" | "bcrt" => offered.push(value),
            "amount" | "label" | "message" | "pop" if !single.insert(key.clone()) => {
                return Err(format!("the URI has more than one {key}"));
            }
            "amount" => {
                let flawed = |_| {
                    let shown = printable(&value, 40);
                    format!("the URI's amount {shown:?} must be in bitcoin, such as 0.00005")
                };
                amount = Some(Amount::from_str_in(&value, Denomination::Bitcoin).map_err(flawed)?);
            }
            "sp" | "tsp" => {
                return Err(format!(
                    "the URI's {key}= is a silent payment address, which cannot be watched"
                ));
            }
            "pay" => {
                return Err(
                    "the URI's pay= is a private payment address, which cannot be watched".into()
                );
            }
            _ if key.starts_with("req-") => {
                return Err(format!("the URI requires {key}, which Hashbeat does not know"));
            }
            _ => {}
        }
    }
    let mut addresses = Vec::new();
    for text in &offered {
        let address = read_address(text, network)?;
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    if !(1..=MAX_ADDRESSES).contains(&addresses.len()) {
        return Err(format!("the URI must offer from 1 to {MAX_ADDRESSES} on-chain addresses"));
    }
    Ok((addresses, amount))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: &str = "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4";
    const LEGACY: &str = "1BvBMSEYstWetqTFn5Au4m4GFg7xJaNVN2";
    const TESTNET: &str = "tb1qw508d6qejxtdg4y5r3zarvary0c5xw7kxpjzsx";

    fn read(uri: &str, given: Option<u64>) -> Result<(Vec<String>, u64), String> {
        let found =
            destination(None, Some(uri), given, &ChainParams::of_bitcoin(Network::Bitcoin))?;
        Ok((found.addresses.iter().map(Address::to_string).collect(), found.amount.to_sat()))
    }

    #[test]
    fn a_uri_is_read_as_wallets_write_it_and_to_the_satoshi() {
        let upper = ADDRESS.to_uppercase();
        for (uri, given, sat) in [
            (format!("bitcoin:{ADDRESS}?amount=0.29"), None, 29_000_000),
            (format!("BITCOIN:{upper}?AMOUNT=.00000001&LABEL=A%20B&lightning=ln1"), None, 1),
            (format!("bitcoin:?BC={upper}&%61mount=0%2E5&label=10%"), None, 50_000_000),
            (format!("bitcoin:{ADDRESS}?bc={upper}&"), Some(5), 5),
        ] {
            assert_eq!(read(&uri, given), Ok((vec![ADDRESS.into()], sat)), "{uri}");
        }
        let both = read(&format!("bitcoin:{LEGACY}?bc={ADDRESS}"), Some(1));
        assert_eq!(both, Ok((vec![LEGACY.into(), ADDRESS.into()], 1)));
    }

    #[test]
    fn a_refusal_names_the_flawed_part() {
        for (query, cause) in [
            ("?Amount=1", "different amounts"),
            ("?amount=0.000000001", "amount \"0.000000001\""),
            ("?amount=0,00000005", "amount \"0,00000005\""),
            ("?amount=5e-08", "amount \"5e-08\""),
            ("?amount=0.00000005&AMOUNT=0.1", "more than one amount"),
            ("?label=a&LABEL=b", "more than one label"),
            ("?pay=pay1qq", "private payment"),
            ("?REQ-other=1", "req-other"),
            ("?sp=sp1qq", "silent payment"),
            ("?bc=bc1qmistyped", "\"bc1qmistyped\" is not a Bitcoin address"),
            (&format!("?tb={TESTNET}"), "another network"),
            ("/?amount=0.00000005", "t4/\" is not a Bitcoin address"),
        ] {
            let error = read(&format!("bitcoin:{ADDRESS}{query}"), Some(5)).unwrap_err();
            assert!(error.contains(cause), "{query}: {error}");
        }
        for (uri, cause) in [
            ("bitcoin\u{e9}x", "begin with bitcoin:"),
            ("bitcoin:?lightning=ln1", "on-chain addresses"),
            (&format!("bitcoin:{ADDRESS}"), "give the amount"),
            (&format!("bitcoin:{ADDRESS}?amount=0"), "from 1 satoshi"),
        ] {
            assert!(read(uri, None).unwrap_err().contains(cause), "{uri}");
        }
    }
}
