//! Passive capture beside the Stratum relay, with the relay's jobs and shares. It needs root.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};

use futures::future::join_all;

use crate::relay::{Agent, connect, opening, pool, share, sidecar, submit};
use crate::support::packets::{ACK, Flow, Format, MINER, POOL, Packet, START, SYN};
use crate::support::process::{cpu_seconds, resident};
use crate::support::{block_on, tcpdump};
use crate::target;

fn capturing(source: &str, port: u16) -> Agent {
    Agent::start(&format!("{source} --capture-port {port}"))
}

/// The same miners take turns at a relayed pool and at two watched ones, over real sockets.
pub(crate) fn speed() -> Vec<bool> {
    const MINERS: usize = 64;
    let (relay, relayed) = sidecar(pool());
    let [piped_port, live_port] = [pool(), pool()];
    let mut piped = capturing("--capture -", piped_port);
    let tcpdump = tcpdump::pipe_into(&mut piped.process, "lo", piped_port);
    let live = capturing("--capture-interface lo", live_port);

    let shares = (0..3000).map(share).collect::<Vec<_>>();
    let mut farms = [relayed, piped_port, live_port]
        .map(|port| block_on(join_all((0..MINERS).map(|_| connect(port)))));
    let processes = [&relay.process, &piped.process, &tcpdump, &live.process];
    let before = processes.map(|process| cpu_seconds(process.child.id()));
    for turn in shares.chunks(300) {
        for miners in &mut farms {
            block_on(join_all(miners.iter_mut().map(|miner| submit(miner, turn))));
        }
    }
    let total = MINERS * shares.len();
    piped.wait_for_shares(total);
    live.wait_for_shares(total);
    let after = processes.map(|process| cpu_seconds(process.child.id()));
    let [relay, piped, tcpdump, live] = [0, 1, 2, 3].map(|index| after[index] - before[index]);
    let detail =
        |ours: f64| format!("{:.0} against {:.0}", total as f64 / ours, total as f64 / relay);
    vec![
        target(
            "shares a CPU second from tcpdump, over the relay's",
            relay / piped,
            2.0..,
            format!("{}; {:.2} with tcpdump's own time", detail(piped), relay / (piped + tcpdump)),
        ),
        target("the same from an interface", relay / live, 2.0.., detail(live)),
    ]
}

/// Miners whose packets are written straight to an agent.
struct Farm {
    agent: Agent,
    flows: Vec<Flow>,
    shares: usize,
}

impl Farm {
    fn new() -> Self {
        let mut agent = capturing("--capture -", 3333);
        agent.process.child.stdin.as_mut().unwrap().write_all(&Format::USUAL.header()).unwrap();
        Self { agent, flows: Vec::new(), shares: 0 }
    }

    fn write(&mut self, packets: &[Packet]) {
        let input = self.agent.process.child.stdin.as_mut().unwrap();
        input.write_all(&Format::USUAL.records(packets)).unwrap();
    }

    /// Adds miners, each with all its jobs and a share. Returns the agent's memory.
    fn grow_to(&mut self, count: usize) -> f64 {
        let first = self.flows.len();
        for miner in first..count {
            let address = SocketAddr::from((Ipv4Addr::from(0x0a00_0000 + miner as u32), 50_000));
            let mut flow = Flow { ends: [address, ([192, 0, 2, 1], 3333).into()], next: [0; 2] };
            let subscribe = b"{\"id\":1,\"method\":\"mining.subscribe\",\"params\":[]}\n";
            let mut packets = vec![
                flow.send(MINER, SYN, &[], START),
                flow.send(POOL, SYN | ACK, &[], START),
                flow.send(MINER, ACK, subscribe, START),
            ];
            for segment in opening(miner).iter().flat_map(|line| line.as_bytes().chunks(1448)) {
                packets.push(flow.send(POOL, ACK, segment, START));
            }
            self.write(&packets);
            self.flows.push(flow);
        }
        self.mine(first..count);
        resident(self.agent.process.child.id())
    }

    /// Has each of `miners` submit a share, and returns the agent's CPU seconds for all of them.
    fn mine(&mut self, miners: impl Iterator<Item = usize>) -> f64 {
        let mut packets = Vec::new();
        for miner in miners {
            self.shares += 1;
            let flow = &mut self.flows[miner];
            packets.extend([
                flow.send(MINER, ACK, share(self.shares).as_bytes(), START),
                flow.send(POOL, ACK, b"{\"id\":1,\"result\":true,\"error\":null}\n", START),
                flow.send(MINER, ACK, &[], START),
            ]);
        }
        let before = cpu_seconds(self.agent.process.child.id());
        self.write(&packets);
        self.agent.wait_for_shares(self.shares);
        cpu_seconds(self.agent.process.child.id()) - before
    }
}

pub(crate) fn scale() -> Vec<bool> {
    const SHARES: usize = 50_000;
    let mut farms = [5000, 50_000].map(|count| {
        let mut farm = Farm::new();
        let idle = farm.grow_to(1);
        let each = (farm.grow_to(count) - idle) / (count - 1) as f64 / 1024.0;
        (farm, each, Vec::new())
    });
    for _ in 0..7 {
        for (farm, _, micros) in &mut farms {
            let count = farm.flows.len();
            let seconds = farm.mine((0..SHARES).map(|share| share * 7919 % count));
            micros.push(1e6 * seconds / SHARES as f64);
        }
    }
    let [(few, few_micros), (many, many_micros)] = farms.map(|(_, each, mut micros)| {
        micros.sort_by(f64::total_cmp);
        (each, micros[micros.len() / 2])
    });
    vec![
        target("KiB a captured connection at 50,000", many, ..=32.0, "20 jobs each".into()),
        target("the same over that at 5,000", many / few, ..=1.2, format!("{few:.1} KiB at 5,000")),
        target(
            "CPU a share at 50,000 over that at 5,000",
            many_micros / few_micros,
            ..=1.2,
            format!("{many_micros:.2} µs against {few_micros:.2}"),
        ),
    ]
}
