//! A Linux guest, under which the worker is killed and upgraded, and targets are killed.

use anyhow::Result;
use vhost_nvme_guests::Lab;
use vhost_nvme_tests::harness::{Host, Target, Transport};

use crate::no_complaints;

#[test]
fn fifty_kills_and_an_upgrade_give_neither_device_an_error_or_a_reset() -> Result<()> {
    const ROUNDS: usize = 55;
    let mut targets =
        [Transport::Falcon, Transport::Tcp].map(|it| Target::start(it, "--capacity 4G"));
    let mut host = Host::serve(&targets, "");
    host.run(
        "volume create one --size 1G; volume attach one;
         volume create two --size 1G; volume attach two --device blk",
    );
    let job = Lab::get()?.job("worker-kills")?.env("ROUNDS", ROUNDS);
    let mut guest = job.blk(host.socket("two")).nvme(host.socket("one")).start()?;
    for round in 1..=ROUNDS {
        guest.wait_for(&format!("progress-{round}"))?;
        if round == 25 {
            host.run("upgrade");
        } else if round % 12 == 0 {
            targets[round / 12 % 2].kill();
            targets[round / 12 % 2].start_again();
        } else {
            host.daemon().kill_worker();
        }
        guest.signal(&format!("go-{round}"))?;
    }
    let outcome = guest.finish()?.success()?;
    assert_eq!(host.json("status")["worker_restarts"], 51);
    assert!(!outcome.console().contains("vhost"), "QEMU has reconnected: {}", outcome.console());
    no_complaints(&outcome)
}
