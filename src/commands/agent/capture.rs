//! The options of passive capture.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use hashbeat_agent::{CaptureConfig, CaptureSource};
use hashbeat_subscriber::Probability;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Passive capture")]
pub(super) struct CaptureArgs {
    /// Read the pool's Stratum traffic as pcap or pcapng, from standard input with - or from a
    /// file or named pipe. Reports have the packets' own times
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
    /// Read it live from this interface, or from `any`. It needs Linux and CAP_NET_RAW
    #[arg(long, value_name = "NAME")]
    capture_interface: Option<String>,
    /// A Stratum port of the pool. It may be repeated
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = port)]
    capture_port: Vec<u16>,
    /// How many connections are followed at once
    #[arg(long, default_value = "100000", value_name = "N")]
    capture_connections: NonZeroUsize,
    /// Start reporting once this much of the pool's shares is rebuilt
    #[arg(long, default_value = "90%", value_name = "SHARE")]
    min_coverage: Probability,
    /// Show what is understood and what would be published. It needs no key, and sends and stores
    /// nothing
    #[arg(long)]
    pub(super) dry_run: bool,
}

impl CaptureArgs {
    pub(super) fn resolve(self) -> Result<Option<CaptureConfig>> {
        let source = match (self.capture, self.capture_interface) {
            (Some(path), None) if path.as_os_str() == "-" => CaptureSource::StandardInput,
            (Some(path), None) => CaptureSource::File(path),
            (None, Some(name)) => CaptureSource::Interface(name),
            (Some(_), Some(_)) => bail!("give --capture or --capture-interface, not both"),
            (None, None) => {
                ensure!(
                    self.capture_port.is_empty(),
                    "--capture-port needs --capture or --capture-interface"
                );
                return Ok(None);
            }
        };
        let mut config = CaptureConfig::new(source, self.capture_port);
        config.max_connections = self.capture_connections;
        config.min_coverage = self.min_coverage.get();
        Ok(Some(config))
    }
}

fn port(text: &str) -> Result<u16, &'static str> {
    text.trim().parse().ok().filter(|port| *port > 0).ok_or("expected a port from 1 to 65535")
}
