//! `hashbeat demo`: the whole path on real proof of work, in one process.
//!
//! The miners put their blocks on a fake chain, which the subscriber follows. Reports reach it only
//! by gossip, through the relay, and merge-mined shares only from an endpoint of Rootstock.

mod merging;
mod mining;
mod orders;
mod plan;
mod stage;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hashbeat_subscriber::live::PaymentState;
use hashbeat_subscriber::{Estimator, HashRate, Method, Probability, Verdict};
use serde_json::json;
use tokio::sync::mpsc;

use self::mining::{Mined, Miners};
use self::orders::Followed;
use self::plan::{MERGING_POOLS, PAYMENT_HEIGHT, POOLS, PRE_WINDOW, payments};
use self::stage::Stage;
use super::daemon;
use crate::options;
use crate::output::table::{Cell, Table};
use crate::output::{self, Output};

/// An attacker strikes if the large order is still held at this depth.
const LAST_DEPTH: u32 = 20;
/// How long a new block may lose a race on so fast a chain, with time to spare.
const RACE: Duration = Duration::from_millis(20);
const TIME_LIMIT: Duration = Duration::from_secs(60);
const DASHBOARD_TIME: Duration = Duration::from_secs(600);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The share of the hash power that leaves for a secret branch just before the orders are paid
    #[arg(long, default_value = "0", value_name = "SHARE")]
    attack: Probability,
    /// Let no pool run an agent. The two largest merge-mine Rootstock, and the verdict rests on that
    #[arg(long)]
    merged: bool,
    /// Serve the dashboard here, such as on 127.0.0.1:8339, and go on mining for ten minutes
    #[arg(long, value_name = "ADDR", value_parser = options::socket_address)]
    http: Option<SocketAddr>,
}

pub(crate) fn run(args: &Args, output: Output) -> Result<()> {
    ensure!(
        args.attack.get() <= 0.9,
        "--attack must be at most 0.9, or no block would come in time"
    );
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    daemon::run(|stop| async {
        let deadline = Instant::now() + TIME_LIMIT;
        let stage = Arc::new(Stage::start(folder.path(), args.http, args.merged).await?);
        let (sender, blocks) = mpsc::channel(1024);
        let miners = Miners::new(Arc::clone(&stage), args.attack.get());
        let mining = tokio::task::spawn_blocking(move || miners.run(&sender));
        let story = Story { stage: &stage, blocks, last_shares: 0, deadline, output };
        let result = tokio::select! {
            result = story.tell(args) => result,
            () = stop => Ok(()),
        };
        mining.await?;
        if let Some(stage) = Arc::into_inner(stage) {
            stage.stop().await;
        }
        result
    })
}

/// Watches the chain grow, and says what the subscriber makes of it. Dropping it stops the miners.
struct Story<'a> {
    stage: &'a Stage,
    blocks: mpsc::Receiver<Mined>,
    /// The weak shares that were mined for the latest block.
    last_shares: u64,
    deadline: Instant,
    output: Output,
}

impl Story<'_> {
    async fn tell(mut self, args: &Args) -> Result<()> {
        let output = self.output;
        let evidence = if args.merged {
            format!("none reports. The largest {MERGING_POOLS} merge-mine Rootstock")
        } else {
            "gossiping signed reports through a relay".into()
        };
        output
            .step(format!("{} pools are hashing Bitcoin headers, and {evidence}.", POOLS.len()))?;
        if let Some(address) = self.stage.subscriber.http_address() {
            output
                .step(format!("The dashboard is at http://{address}/?payment={}", payments()[1]))?;
        }
        let pools = self.measure_pools().await?;
        output.step(format!("\n{pools}\n"))?;
        let attack = match args.attack {
            share if share.get() > 0.0 => {
                format!(", and {share} of the hash power has just left for a secret branch")
            }
            _ => String::new(),
        };
        output.step(format!(
            "A small and a large order are paid in block {PAYMENT_HEIGHT}{attack}."
        ))?;
        let (mut orders, is_attacked) = (Followed::both(), args.attack.get() > 0.0);
        let verdicts = self.follow_orders(&mut orders, is_attacked).await?;
        ensure!(
            !verdicts.is_empty(),
            "the orders' block was not mined in time; this machine is too busy"
        );
        let (released_at_depth, reason) = (orders[1].released_at_depth, orders[1].reason.clone());
        let mut ending = format!("\n{}\n{}", orders[0].outcome(), orders[1].outcome());
        if is_attacked && released_at_depth.is_none() {
            output.step(ending)?;
            ending = self.strike(&mut orders).await?;
        }
        let document = json!({
            "pools": pools,
            "attack": args.attack,
            "orders": orders,
            "released_at_depth": released_at_depth,
            "reason": reason,
            "verdicts": verdicts,
        });
        output.result(&document, ending)?;
        if args.http.is_some() {
            self.deadline = Instant::now() + DASHBOARD_TIME;
            output::note("still mining for the dashboard; Ctrl-C ends it");
            while self.next_block().await.is_some() {}
        }
        Ok(())
    }

    /// Waits for a block, and briefly for the reports on its parent to arrive.
    async fn next_block(&mut self) -> Option<Mined> {
        let mined =
            tokio::time::timeout_at(self.deadline.into(), self.blocks.recv()).await.ok()??;
        let patience = self.deadline.min(Instant::now() + Duration::from_secs(2));
        // One round may take no measurable time, and so have no estimate.
        let due = std::mem::replace(&mut self.last_shares, mined.shares) + mined.shares;
        let heard = || {
            if self.stage.rootstock.is_some() {
                let rates = self.stage.subscriber.with_evidence(|evidence| {
                    evidence.merged_rates(mined.height as usize, 2, &Estimator::default())
                });
                return rates.map_or(0, |(all, _)| all.headers);
            }
            let rounds = self.stage.subscriber.with_evidence(|evidence| {
                evidence.estimate_at(mined.height as usize, 2, &Estimator::default())
            });
            rounds.map_or(0, |rounds| rounds.shares)
        };
        while heard() < due && Instant::now() < patience {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        Some(mined)
    }

    async fn measure_pools(&mut self) -> Result<Table> {
        let bar = output::progress("mining", Some(PRE_WINDOW as u64));
        let mut hashes = [0; POOLS.len()];
        for _ in 0..PRE_WINDOW {
            let mined = self
                .next_block()
                .await
                .context("mining took too long; this machine is too busy for the demo")?;
            for (sum, count) in hashes.iter_mut().zip(mined.hashes) {
                *sum += count;
            }
            bar.inc(1);
        }
        if self.stage.rootstock.is_some() {
            self.merged_pools(hashes)
        } else {
            self.reporting_pools(hashes)
        }
    }

    fn merged_pools(&self, hashes: [u64; POOLS.len()]) -> Result<Table> {
        let (_, rates) = self.stage.subscriber.with_evidence(|evidence| {
            evidence.merged_rates(PRE_WINDOW, PRE_WINDOW, &Estimator::default())
        })?;
        let window = self.stage.subscriber.with_evidence(|evidence| {
            evidence.estimate_at(PRE_WINDOW, PRE_WINDOW, &Estimator::default())
        })?;
        let mut table = Table::new(
            format!("What the subscriber read from Rootstock ({})", output::basis_of(&window)),
            &[
                "name",
                "true_hash_rate",
                "hash_rate",
                "low",
                "high",
                "error",
                "merged_shares",
                "reports",
            ],
        );
        for ((name, _), hashes) in POOLS.into_iter().zip(hashes).take(MERGING_POOLS) {
            let seen = rates.iter().find(|rate| rate.name == name);
            let seen = seen.with_context(|| format!("no share of {name} arrived"))?;
            let truth = HashRate::from_hashes_per_second(hashes as f64 / window.seconds);
            table.push([
                name.into(),
                truth.into(),
                seen.hash_rate.into(),
                seen.low.into(),
                seen.high.into(),
                Cell::Change(seen.work / hashes as f64 - 1.0),
                seen.headers.into(),
                window.reports.into(),
            ]);
        }
        Ok(table)
    }

    fn reporting_pools(&self, hashes: [u64; POOLS.len()]) -> Result<Table> {
        let [by_work, by_minima] = [Method::Work, Method::MinHash].map(|method| {
            self.stage.subscriber.with_evidence(|evidence| {
                evidence.pools_at(PRE_WINDOW, PRE_WINDOW, &Estimator::new(method))
            })
        });
        let by_work = by_work?;
        let by_minima = by_minima?;
        let title = format!(
            "What the subscriber heard ({})",
            output::basis_of(&by_work.first().context("no report arrived")?.estimate)
        );
        let mut table = Table::new(
            title,
            &[
                "name",
                "true_hash_rate",
                "hash_rate",
                "low",
                "high",
                "error",
                "min_hash",
                "reports",
                "level",
            ],
        );
        for ((name, _), hashes) in POOLS.into_iter().zip(hashes) {
            let [work, minima] = [&by_work, &by_minima].map(|pools| {
                pools.iter().find(|pool| pool.name == name).map(|pool| &pool.estimate)
            });
            let work = work.with_context(|| format!("no report of {name} arrived"))?;
            let truth = hashes as f64 / work.seconds;
            table.push([
                name.into(),
                HashRate::from_hashes_per_second(truth).into(),
                work.hash_rate.into(),
                work.low.into(),
                work.high.into(),
                Cell::Change(work.hash_rate.to_hashes_per_second() / truth - 1.0),
                minima.map(|estimate| estimate.hash_rate).into(),
                work.reports.into(),
                work.level.map(Cell::text).into(),
            ]);
        }
        Ok(table)
    }

    /// Goes on until the large order is released, or an attacker has been kept waiting long enough.
    async fn follow_orders(
        &mut self,
        orders: &mut [Followed; 2],
        is_attacked: bool,
    ) -> Result<Vec<Verdict>> {
        self.output.step(orders::HEADING)?;
        let mut verdicts = Vec::<Verdict>::new();
        while orders[1].released_at_depth.is_none()
            && !(is_attacked && verdicts.last().is_some_and(|last| last.depth >= LAST_DEPTH))
            && let Some(mined) = self.next_block().await
        {
            tokio::time::sleep(RACE).await;
            let asked = tokio::task::block_in_place(|| orders::ask(orders, &self.stage.subscriber));
            let Some(verdict) = asked else { continue };
            let is_deeper = verdicts.last().is_none_or(|last| last.depth < verdict.depth);
            if is_deeper || orders[1].released_at_depth.is_some() {
                self.output.step(orders::line(orders, &verdict, mined.secret_blocks))?;
                verdicts.push(verdict);
            }
        }
        Ok(verdicts)
    }

    /// Lets the attacker win, and says what became of the orders.
    async fn strike(&mut self, orders: &mut [Followed; 2]) -> Result<String> {
        self.output
            .step("\nThe attacker rents more hash power, until its branch is the longer.")?;
        self.stage.strikes.store(true, Relaxed);
        self.deadline = Instant::now() + TIME_LIMIT;
        while orders.iter().any(|order| order.state != PaymentState::Withdrawn) {
            let next = tokio::time::timeout_at(self.deadline.into(), self.blocks.recv()).await;
            next.ok()
                .flatten()
                .context("the attacker did not catch up in time; this machine is too busy")?;
            tokio::task::block_in_place(|| orders::ask(orders, &self.stage.subscriber));
        }
        let loss = match orders.each_ref().map(|order| order.released_at_depth.is_some()) {
            [false, false] => "Nothing was shipped, so the hold was right",
            [true, false] => {
                "The small order was shipped, and cost the attacker far more than it gained"
            }
            _ => "They were shipped, against an attacker that grew beyond the assumed one",
        };
        Ok(format!("It publishes that branch, and both payments are undone. {loss}."))
    }
}
