//! `hashbeat keygen` and `hashbeat identity`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use hashbeat_subscriber::PoolList;
use hashbeat_verifier::file;
use hashbeat_verifier::text::printable;
use hashbeat_verifier::{IdentityClaim, Network, SecretKey, UnixTime};
use serde_json::{Map, Value, json};

use super::daemon;
use crate::options;
use crate::output::{self, Output};

const MAX_LIST_BYTES: u64 = 8 << 20;

#[derive(Debug, clap::Args)]
pub(crate) struct KeygenArgs {
    /// Where to write the secret key. An existing file is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub(crate) fn generate(args: &KeygenArgs, output: Output) -> Result<()> {
    let key = SecretKey::generate()?;
    let path = args.out.display();
    match key.write_new(&args.out) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{path} exists already, and a key is never overwritten; choose another name")
        }
        written => written.with_context(|| format!("cannot write {path}"))?,
    }
    let public = key.pool_key();
    output.result(
        &json!({ "key": public }),
        format!("Wrote the secret key to {path}. Its public half is\n{public}"),
    )
}

pub(super) fn read(path: &Path) -> Result<SecretKey> {
    #[cfg(unix)]
    if path.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o004 != 0) {
        output::note(format!("anybody here can read the key; run chmod 600 {}", path.display()));
    }
    let name = path.to_string_lossy();
    let is_key = name.contains("hashbeat-secret-key")
        || hex::decode(&*name).is_ok_and(|bytes| bytes.len() == 32);
    ensure!(!is_key || path.exists(), "give the name of the key's file, and not the key itself");
    match SecretKey::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => bail!(
            "there is no key file {0}; make one with `hashbeat keygen --out {0}`",
            path.display()
        ),
        read => read.with_context(|| format!("cannot read the key file {}", path.display())),
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct ClaimArgs {
    /// The report key's file
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The address that the pool's coinbases pay
    #[arg(long)]
    address: String,
    /// The address's network
    #[arg(long, default_value = "bitcoin", value_name = "NAME")]
    network: Network,
}

impl ClaimArgs {
    fn claim(&self, since: u64) -> Result<IdentityClaim> {
        ensure!(since <= u32::MAX.into(), "--since is in seconds since 1970, not milliseconds");
        let claim = IdentityClaim {
            network: self.network,
            key: read(&self.key)?.pool_key(),
            address: self.address.clone(),
            since,
        };
        claim.payout_script().context("check --address and --network")?;
        Ok(claim)
    }
}

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Identity {
    /// Print the message for the payout address's wallet to sign
    #[command(after_help = "Example: hashbeat identity message --key pool.key --address ADDRESS")]
    Message {
        #[command(flatten)]
        claim: ClaimArgs,
        /// From when the key speaks for the address, in seconds since 1970 [default: now]
        #[arg(long, value_name = "TIME")]
        since: Option<u64>,
    },
    /// Check the wallet's signature, and print a pool list to publish or add the key to one
    #[command(after_help = "Example: hashbeat identity prove --key pool.key --address ADDRESS \
                            --since TIME --signature BASE64 --name 'My Pool' --add-to pool.json")]
    Prove {
        #[command(flatten)]
        claim: ClaimArgs,
        /// The time at the end of the signed message
        #[arg(long, value_name = "TIME")]
        since: u64,
        /// The wallet's BIP-137 or BIP-322 simple signature
        #[arg(long, value_name = "BASE64")]
        signature: String,
        /// The pool's name
        #[arg(long)]
        name: String,
        /// Add the key to this pool list, which is made if need be, and keep the keys in it
        #[arg(long, value_name = "FILE")]
        add_to: Option<PathBuf>,
    },
    /// Check every identity in a pool list
    #[command(after_help = "Example: hashbeat identity check pool.json")]
    Check {
        /// The pool list
        file: PathBuf,
    },
}

impl Identity {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Message { claim, since } => {
                let claim = claim.claim(since.unwrap_or(UnixTime::now().to_secs()))?;
                output::note(format!(
                    "sign this line with the address's wallet, then run `hashbeat identity prove` \
                     with --since {}",
                    claim.since
                ));
                output.result(
                    &json!({ "message": claim.message(), "since": claim.since }),
                    claim.message(),
                )
            }
            Self::Prove { claim, since, signature, name, add_to } => {
                let claim = claim.claim(since)?;
                claim.check(&signature).with_context(|| {
                    format!("--key, --address and --since give the message {:?}", claim.message())
                })?;
                let mut identity = json!(claim);
                identity["signature"] = signature.trim().into();
                let Some(path) = add_to else {
                    let list = json!([{ "name": name, "identities": [identity] }]);
                    return output::print(format!("{list:#}"));
                };
                add_identity(&path, &name, identity, claim.network)
                    .with_context(|| format!("cannot add the key to {}", path.display()))?;
                output.result(
                    &json!({ "name": name, "identity": claim }),
                    format!("Added key {} of {name} to {}.", claim.key, path.display()),
                )
            }
            Self::Check { file } => check(&file, output),
        }
    }
}

/// Rewrites a pool list with one more identity. A reader sees the old list or the new one.
fn add_identity(path: &Path, name: &str, identity: Value, network: Network) -> Result<()> {
    let (text, rights) = match file::read_text(path, MAX_LIST_BYTES) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            std::fs::write(path, "[]")?;
            ("[]".into(), path.metadata()?.permissions())
        }
        read => (read?, path.metadata()?.permissions()),
    };
    PoolList::default().add_json(&text, network).map_err(daemon::flatten)?;
    let mut pools: Vec<Map<String, Value>> = serde_json::from_str(&text)?;
    let is_named =
        |pool: &Map<String, Value>| pool["name"].as_str().map(str::trim) == Some(name.trim());
    let place = pools.iter().position(is_named).unwrap_or(pools.len());
    if place == pools.len() {
        let has_address = |pool: &&Map<String, Value>| {
            let mut proofs = pool.get("identities").and_then(Value::as_array).into_iter().flatten();
            proofs.any(|proof| proof["address"] == identity["address"])
        };
        if let Some(pool) = pools.iter().find(has_address) {
            bail!("it has this address under the name {}; give that as --name", pool["name"]);
        }
        pools.push(Map::from_iter([("name".into(), name.into())]));
    }
    let proofs = pools[place].entry("identities").or_insert(json!([]));
    if let Some(proofs) = proofs.as_array_mut().filter(|proofs| !proofs.contains(&identity)) {
        proofs.push(identity);
    }
    let text = format!("{:#}\n", json!(pools));
    PoolList::default().add_json(&text, network).map_err(daemon::flatten)?;
    // A link may lead to where the list is published.
    let path = path.canonicalize()?;
    file::replace(&path, text.as_bytes())?;
    Ok(std::fs::set_permissions(path, rights)?)
}

fn check(path: &Path, output: Output) -> Result<()> {
    options::read_pool_lists(&[path.to_owned()], Network::BITCOIN)?;
    let pools: Vec<Value> = serde_json::from_str(&file::read_text(path, MAX_LIST_BYTES)?)?;
    let mut proven = Vec::new();
    let mut lines = Vec::new();
    for pool in &pools {
        let name = printable(pool["name"].as_str().unwrap_or_default(), 64);
        for identity in pool["identities"].as_array().into_iter().flatten() {
            let claim: IdentityClaim = serde_json::from_value(identity.clone())?;
            let checked = claim.check(identity["signature"].as_str().unwrap_or_default());
            checked.with_context(|| format!("an identity of pool {name:?} is not proven"))?;
            lines.push(format!("proven for {name}: {}", claim.message()));
            proven.push(json!({ "name": name, "identity": claim }));
        }
    }
    ensure!(!proven.is_empty(), "{} has no identities", path.display());
    output.result(&json!({ "proven": proven }), lines.join("\n"))
}
