//! The commands that ask a running subscriber, and how they reach it.

pub(crate) mod answer;
pub(crate) mod payment;
pub(crate) mod status;
mod target;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use hashbeat_verifier::Secret;
use hashbeat_verifier::http::{Endpoint, cause_of, is_outage};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::options;

pub(crate) const USUAL_ADDRESS: &str = "127.0.0.1:8339";
/// The exit code for when no verdict can be given.
pub(crate) const UNKNOWN: u8 = 5;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
pub(crate) struct Connection {
    /// The subscriber's HTTP address
    #[arg(
        long,
        visible_alias = "url",
        env = "HASHBEAT_HTTP",
        hide_env_values = true,
        default_value = USUAL_ADDRESS,
        value_name = "ADDR"
    )]
    http: String,
    /// A file with the subscriber's token
    #[arg(long, env = "HASHBEAT_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Connection {
    fn open(&self) -> Result<Client> {
        let endpoint = Endpoint::from_address(&self.http, TIMEOUT)
            .context("--http must be an address such as 127.0.0.1:8339, or a URL")?;
        Ok(Client {
            endpoint,
            token: options::read_secret("--token-file", self.token_file.as_deref())?,
        })
    }
}

/// The subscriber's word that it can give no answer just now.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Unknown(String);

/// A refusal that asking again cannot change.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Refused {
    status: u16,
    message: String,
}

enum Request<'a> {
    Get(&'a [(&'static str, String)]),
    Post(&'a Value),
    Delete(Option<(&'static str, &'a str)>),
}

struct Client {
    endpoint: Endpoint,
    token: Option<Secret>,
}

impl Client {
    fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.ask(route, &Request::Get(&[]))
    }

    fn ask<T: DeserializeOwned>(&self, route: &str, request: &Request<'_>) -> Result<T> {
        let endpoint = &self.endpoint;
        let path = format!("v1/{route}");
        let token = self.token.as_ref().map_or("", Secret::expose);
        // A login in the URL is for a proxy on the way, and takes the usual header.
        let (name, value) = match endpoint.has_login() {
            true => ("x-api-key", token.to_owned()),
            false => ("authorization", format!("Bearer {token}")),
        };
        let sent = match request {
            Request::Get(query) => {
                endpoint.get(&path).query_pairs(query.to_vec()).header(name, value).call()
            }
            Request::Post(body) => endpoint.post(&path).header(name, value).send(body.to_string()),
            Request::Delete(query) => {
                endpoint.delete(&path).query_pairs(*query).header(name, value).call()
            }
        };
        let mut response = sent.map_err(|error| {
            anyhow!(
                "no subscriber answers at {endpoint} ({}); start `hashbeat subscribe`, or give \
                 its address with --http",
                cause_of(error)
            )
        })?;
        let not_ours =
            || format!("what answers at {endpoint} is not a Hashbeat subscriber; check --http");
        let body = response.body_mut().read_to_vec()?;
        let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
        match (response.status().as_u16(), answer["error"].as_str()) {
            (200, _) => serde_json::from_value(answer).with_context(not_ours),
            (401, Some(error)) => bail!("{error}; give --token-file"),
            (503, Some(error)) => Err(Unknown(error.into()).into()),
            (status, None) if is_outage(status) => {
                let cause =
                    format!("the subscriber at {endpoint} is down or busy (status {status})");
                Err(Unknown(cause).into())
            }
            (401, None) => {
                bail!("a proxy at {endpoint} wants a login; put user:password@ in --http")
            }
            (300..=399, None) => {
                bail!("{endpoint} redirects elsewhere; give the final URL to --http")
            }
            (status @ (404 | 409), Some(error)) => {
                Err(Refused { status, message: error.into() }.into())
            }
            (_, error) => bail!(error.map_or_else(not_ours, str::to_owned)),
        }
    }
}
