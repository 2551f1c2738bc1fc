//! Which experiment each subcommand runs, and how large it is.

use anyhow::Result;
use hashbeat_subscriber::simulate::{Strategy, Trials};
use serde_json::json;
use strum::VariantArray;

use super::{Experiment, Size, accuracy, bandwidth, verdicts};
use crate::output::Output;

impl Experiment {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Depth(args) => {
                args.run.conduct(Size(10_000, 1), output, |trials| verdicts::depth(trials, &args))
            }
            Self::Attack { strategy, args } => {
                let experiment = |trials: Trials<'_>| verdicts::attacks(trials, &args, &[strategy]);
                args.world.run.conduct(Size(10_000, 1), output, experiment)
            }
            Self::Attacks(args) => {
                let experiment =
                    |trials: Trials<'_>| verdicts::attacks(trials, &args, Strategy::VARIANTS);
                args.world.run.conduct(Size(1000, Strategy::VARIANTS.len()), output, experiment)
            }
            Self::Leaving(args) => {
                let size = Size(1000, verdicts::LEAVERS.len());
                args.run.conduct(size, output, |trials| verdicts::leaving(trials, &args))
            }
            Self::Outage(args) => {
                let size = Size(10_000, verdicts::OUTAGES.len());
                args.run.conduct(size, output, |trials| verdicts::outage(trials, &args))
            }
            Self::Reports(run) => run.conduct(Size(10_000, 12), output, verdicts::reports),
            Self::Detection(run) => {
                run.conduct(Size(10_000, 12), output, |trials| Ok(verdicts::detection(trials)))
            }
            Self::Accuracy(run) => run.conduct(Size(10_000, 4), output, accuracy::min_hash),
            Self::Moments(run) => run.conduct(Size(10_000, 4), output, accuracy::moments),
            Self::Adoption(run) => run.conduct(Size(10_000, 22), output, accuracy::adoption),
            Self::Coverage(run) => {
                run.conduct(Size(1000, accuracy::COVERAGE_CASES.len()), output, accuracy::coverage)
            }
            Self::Bandwidth { pools } => {
                let table = bandwidth::table(pools)?;
                output.result(&json!({ "results": table }), &table)
            }
        }
    }
}
