//! One page of a feed, in both of its forms.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;
use xmlparser::Token;

use crate::{Network, Report, UnixTime};

const NAMESPACE: &str = "urn:hashbeat:1";

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Page {
    pub(super) network: Network,
    /// Changes when the server restarts, which voids older cursors.
    pub(super) epoch: u64,
    /// The `after` of the next page.
    pub(super) cursor: u64,
    /// Encoded reports, in hex. An entry of any other form is kept as its text.
    #[serde(deserialize_with = "any_entries")]
    pub(super) reports: Vec<String>,
}

impl Page {
    /// Reads a page in JSON or Atom.
    pub(super) fn parse(body: &str) -> Option<Self> {
        serde_json::from_str(body).ok().or_else(|| parse_atom(body))
    }

    /// Every value in the document is a number, hex or a network's name, so none needs escaping.
    pub(super) fn to_atom(&self, now: UnixTime) -> String {
        let Self { network, epoch, cursor, reports } = self;
        let updated = date(now);
        let entries: String = reports.iter().filter_map(|hex| atom_entry(hex, *network)).collect();
        format!(
            "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n\
             <feed xmlns=\"http://www.w3.org/2005/Atom\" xmlns:hb=\"{NAMESPACE}\">\n\
             <id>{NAMESPACE}:{network}</id><title>Hashbeat reports for {network}</title>\
             <updated>{updated}</updated><link rel=\"next\" href=\"?after={cursor}\"/>\
             <hb:network>{network}</hb:network><hb:epoch>{epoch}</hb:epoch>\
             <hb:cursor>{cursor}</hb:cursor>\n{entries}</feed>\n"
        )
    }
}

fn any_entries<'de, D: Deserializer<'de>>(page: D) -> Result<Vec<String>, D::Error> {
    let text_of = |entry: &RawValue| {
        // In brackets, so that a number does not read as hex.
        serde_json::from_str(entry.get()).unwrap_or_else(|_| format!("<{entry}>"))
    };
    Ok(Vec::<Box<RawValue>>::deserialize(page)?.iter().map(|entry| text_of(entry)).collect())
}

fn atom_entry(content: &str, network: Network) -> Option<String> {
    let Report { stream, sequence, parent, interval, .. } =
        Report::decode(&hex::decode(content).ok()?, network).ok()?;
    Some(format!(
        "<entry><id>{NAMESPACE}:{key}:{index}:{sequence}</id>\
         <title>Report {sequence} of stream {index}, on block {parent}</title>\
         <author><name>{key}</name></author><updated>{updated}</updated>\
         <content type=\"text\">{content}</content></entry>\n",
        key = stream.key,
        index = stream.index,
        updated = date(interval.end),
    ))
}

fn date(time: UnixTime) -> jiff::Timestamp {
    jiff::Timestamp::from_second(time.to_secs() as i64).unwrap_or(jiff::Timestamp::UNIX_EPOCH)
}

fn parse_atom(document: &str) -> Option<Page> {
    let mut texts: Vec<(&str, &str)> = Vec::new();
    let mut element = "";
    for token in xmlparser::Tokenizer::from(document) {
        match token.ok()? {
            Token::ElementStart { local, .. } => element = local.as_str(),
            Token::Text { text } | Token::Cdata { text, .. } => {
                texts.push((std::mem::take(&mut element), text.as_str().trim()))
            }
            _ => {}
        }
    }
    let named =
        |name: &'static str| texts.iter().filter(move |found| found.0 == name).map(|found| found.1);
    Some(Page {
        network: named("network").next()?.parse().ok()?,
        epoch: named("epoch").next()?.parse().ok()?,
        cursor: named("cursor").next()?.parse().ok()?,
        reports: named("content").map(str::to_owned).collect(),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Page;

    const ATOM: &str = "<feed><hb:network>bitcoin/8</hb:network><hb:epoch>1</hb:epoch><hb:cursor>2</hb:cursor>\
        <entry><content type=\"text\">00</content></entry></feed>";

    #[test]
    fn deep_nesting_is_no_page() {
        assert_eq!(Page::parse(ATOM).unwrap().reports, ["00"]);
        assert!(["<a>", "["].iter().all(|opening| Page::parse(&opening.repeat(200_000)).is_none()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_damage_panics_the_parser_or_adds_reports(at in 0..ATOM.len(), junk in "[<>&!?/\\[\"é -]{0,6}") {
            let page = Page::parse(&format!("{}{junk}{}", &ATOM[..at], &ATOM[at + 1..]));
            prop_assert!(page.is_none_or(|page| page.reports.len() <= 1));
        }
    }
}
