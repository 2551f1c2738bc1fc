//! `hashbeat export`.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use hashbeat_subscriber::live::Rpc;
use hashbeat_verifier::Network;
use hashbeat_verifier::file;
use serde_json::json;

use crate::options::RpcArgs;
use crate::output::{self, Output};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The network that the node must be on [default: any, at bitcoin's usual port]
    #[arg(long, value_name = "NAME")]
    network: Option<Network>,
    #[command(flatten)]
    rpc: RpcArgs,
    /// The first height
    #[arg(long, value_name = "HEIGHT", conflicts_with = "last")]
    from: Option<u64>,
    /// The last height [default: the tip]
    #[arg(long, value_name = "HEIGHT")]
    to: Option<u64>,
    /// How many headers to write, if there is no --from
    #[arg(
        long,
        default_value_t = 2017,
        value_name = "N",
        value_parser = clap::value_parser!(u64).range(1..)
    )]
    last: u64,
    /// Write CSV to this new file [default: standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub(crate) fn run(args: &Args, output: Output) -> Result<()> {
    ensure!(
        args.out.as_ref().is_none_or(|path| !path.exists()),
        "the --out file exists already; choose another name"
    );
    let rpc = Rpc::new(&args.rpc.resolve(args.network.unwrap_or(Network::BITCOIN))?)?;
    let tip = rpc.height(args.network)?;
    let to = args.to.unwrap_or(tip);
    let from = args.from.unwrap_or(to.saturating_sub(args.last - 1));
    ensure!(
        from <= to && to <= tip,
        "heights {from} to {to} are not a range within the node's chain, which ends at {tip}"
    );

    let bar = output::progress("exporting", Some(to - from + 1));
    let mut csv = String::from("height,hash,header");
    let mut rows = Vec::new();
    let mut previous = None;
    for height in bar.wrap_iter(from..=to) {
        let header = rpc.header_at(height)?;
        let is_linked = previous.replace(header.id()).is_none_or(|id| id == header.parent());
        ensure!(
            is_linked,
            "the chain was reorganised at height {height} during the export; run it again"
        );
        let hash = header.id();
        let hex = hex::encode(header.as_bytes());
        write!(csv, "\n{height},{hash},{hex}")?;
        if output.json && args.out.is_none() {
            rows.push(json!({ "height": height, "hash": hash, "header": hex }));
        }
    }
    let Some(path) = &args.out else { return output.result(&rows, csv) };
    file::create(path, (csv + "\n").as_bytes())
        .with_context(|| format!("cannot write {}", path.display()))?;
    output.result(
        &json!({ "from": from, "to": to }),
        format!("Wrote heights {from} to {to} to {}", path.display()),
    )
}
