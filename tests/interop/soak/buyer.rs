//! Orders from each shop all the time, and pays once the pools have mined a coin that is mature.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bitcoin::{Address, OutPoint};
use serde_json::{Value, json};

use crate::peers::{Coin, Core};
use crate::support::chain::address;
use crate::support::web::{self, Shop};
use crate::support::{until, wait};

const PRICE: u64 = 100_000;
const PACE: Duration = Duration::from_secs(5);
/// One order in so many is paid a satoshi short.
const SHORT_EVERY: u32 = 10;

/// The ids of the invoices that were paid in full, and of those that were not.
#[derive(Default)]
pub(super) struct Orders {
    pub(super) paid: BTreeSet<String>,
    pub(super) short: BTreeSet<String>,
}

/// Opens each order at every subscriber until `goes_on` is false, and returns what each one gave.
pub(super) fn shop(core: &Core, apis: &[String; 2], goes_on: impl Fn() -> bool) -> [Orders; 2] {
    let (mut orders, mut owed, mut coin) = (<[Orders; 2]>::default(), Vec::new(), None);
    for index in (1..).take_while(|_| goes_on()) {
        let script = address(index).script_pubkey();
        let to = Address::from_script(&script, bitcoin::Network::Signet).unwrap();
        let is_short = index % SHORT_EVERY == 0;
        let order = json!({ "address": to, "amount_sat": PRICE, "label": index.to_string() });
        for (api, orders) in apis.iter().zip(&mut orders) {
            let id = until("the invoice is acknowledged", || {
                Some(web::post(&format!("{api}/v1/invoices"), &order).1["id"].as_str()?.into())
            });
            if is_short { &mut orders.short } else { &mut orders.paid }.insert(id);
        }
        owed.push((to, PRICE - u64::from(is_short)));
        coin = coin.or_else(|| mature_coin(core));
        coin = coin.map(|coin| core.pay(coin, 10_000, &std::mem::take(&mut owed)).1);
        std::thread::sleep(PACE);
    }
    assert!(owed.is_empty(), "the soak was too short for a coinbase to mature");
    orders
}

/// Returns an output to us in the newest coinbase that can be spent, if it has one.
fn mature_coin(core: &Core) -> Option<Coin> {
    let hash = core.block(core.height().checked_sub(100)?)["hash"].take();
    let coinbase = core.rpc("getblock", json!([hash, 2]))["tx"][0].take();
    let ours = |output: &&Value| output["scriptPubKey"]["address"] == json!(core.address());
    let output = coinbase["vout"].as_array()?.iter().find(ours)?;
    let place =
        OutPoint::new(coinbase["txid"].as_str()?.parse().ok()?, output["n"].as_u64()? as u32);
    Some((place, bitcoin::Amount::from_btc(output["value"].as_f64()?).ok()?.to_sat()))
}

/// Returns the ids of the events that released each invoice. A webhook may come twice.
fn releases(shop: &Shop) -> BTreeMap<String, BTreeSet<String>> {
    let mut releases = BTreeMap::<_, BTreeSet<_>>::new();
    for event in shop.events().iter().filter(|event| event["type"] == "invoice.release") {
        let invoice = event["invoice"]["id"].as_str().unwrap().to_owned();
        releases.entry(invoice).or_default().insert(event["id"].to_string());
    }
    releases
}

impl Orders {
    pub(super) fn assert_each_is_released_once(&self, shop: &Shop) {
        wait("each paid invoice is released", || releases(shop).len() >= self.paid.len());
        let releases = releases(shop);
        assert!(releases.keys().eq(&self.paid), "an underpaid invoice was released");
        let twice: Vec<_> = releases.iter().filter(|(_, events)| events.len() > 1).collect();
        assert!(twice.is_empty(), "{twice:?}");
    }
}
