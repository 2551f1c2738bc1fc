//! The store under `kill -9` and a full disk.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::scene::Scene;
use crate::support::process::Process;
use crate::support::wait;
use crate::support::web;

impl Scene {
    /// Checks that every acknowledged watch is there and is announced, and each report counts once.
    fn assert_whole(&self, subscriber: &Process, acknowledged: &BTreeSet<String>) {
        let api = subscriber.word_after("serving HTTP on ");
        self.shop.inbox.lock().is_down = false;
        for txid in acknowledged {
            assert_eq!(web::get(&format!("{api}/v1/watches/{txid}"))["txid"], **txid);
        }
        wait("every watch's webhook arrives", || {
            let announced: BTreeSet<String> = self
                .shop
                .events()
                .iter()
                .filter_map(|event| Some(event["payment"]["txid"].as_str()?.into()))
                .collect();
            announced.is_superset(acknowledged)
        });
        wait("each report counts once", || {
            let rate = web::get(&format!("{api}/v1/hashrate"));
            rate["reports"] == self.reports && rate["shares"] == 3 * self.reports
        });
    }
}

#[test]
fn fifty_kills_at_random_moments_lose_nothing() {
    let mut scene = Scene::new();
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut acknowledged = BTreeSet::new();
    let txids: Vec<String> = (60..180).map(|height| scene.txid(height)).collect();
    for round in 0..50 {
        scene.add_reports(40);
        let subscriber = Process::start(&mut scene.subscriber("store"));
        let api = subscriber.word_after("serving HTTP on ");
        // The moment of the kill is the random input here, not a wait for anything.
        let life = Duration::from_millis(random.random_range(0..1200));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(life);
                subscriber.signal("KILL");
            });
            let is_stored = |txid: &&String| {
                web::post(&format!("{api}/v1/watches"), &json!({ "txid": txid })).0 == 200
            };
            acknowledged.extend(
                txids[..20 + 2 * round].iter().rev().cycle().take_while(is_stored).cloned(),
            );
        });
    }
    assert!(acknowledged.len() > 100);
    scene.assert_whole(&Process::start(&mut scene.subscriber("store")), &acknowledged);
}

#[test]
fn a_full_disk_acknowledges_nothing_and_loses_nothing() {
    let mut scene = Scene::new();
    // A small disk of its own, which lives as long as this process and is reached through /proc.
    let mount = "mount -t tmpfs -o size=8m disk /mnt && echo mounted it && exec cat";
    let holder = Process::start(Command::new("unshare").args([
        "--user",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        mount,
    ]));
    holder.word_after("mounted");
    let start = |scene: &Scene| {
        let inner = scene.subscriber("/mnt/store");
        let mut command = Command::new("nsenter");
        command.args([
            "--user",
            "--mount",
            "--preserve-credentials",
            "--target",
            &holder.child.id().to_string(),
        ]);
        Process::start(
            command
                .arg(format!("--wd={}", scene.core.folder.path().display()))
                .arg(inner.get_program())
                .args(inner.get_args()),
        )
    };
    let subscriber = start(&scene);
    let api = subscriber.word_after("serving HTTP on ");
    let filler = format!("/proc/{}/root/mnt/filler", holder.child.id());
    let mut acknowledged = BTreeSet::new();
    let refusal = (60..180).find_map(|height| {
        if height == 70 {
            assert!(std::fs::write(&filler, vec![1; 8 << 20]).is_err());
        }
        let txid = scene.txid(height);
        let (status, answer) = web::post(&format!("{api}/v1/watches"), &json!({ "txid": txid }));
        acknowledged.extend((status == 200).then_some(txid));
        (status != 200).then_some((status, answer["error"].to_string()))
    });
    assert!(
        refusal.as_ref().is_some_and(|(status, error)| *status == 507 && error.contains("full")),
        "{refusal:?}"
    );
    let health = || web::request("GET", &format!("{api}/health"), &[], "").0;
    std::fs::remove_file(&filler).unwrap();
    wait("it is healthy with no new block or watch", || health() == 200);
    assert!(std::fs::write(&filler, vec![1; 8 << 20]).is_err());
    scene.add_reports(200);
    wait("the disk is seen to be full again", || health() == 503);
    drop(subscriber);

    let subscriber = start(&scene);
    subscriber.word_after("serving HTTP on ");
    std::fs::remove_file(filler).unwrap();
    scene.assert_whole(&subscriber, &acknowledged);
}
