//! Discovery with peers that we did not write: nvme-cli, and Linux's host and target.

use anyhow::Result;
use vhost_nvme_tests::harness::{Central, Disk, Keys, Target, Transport, binary};

const NQN: &str = "nqn.2026-01.test:";

fn port(address: &str) -> &str {
    address.rsplit(':').next().unwrap()
}

/// One test, since a guest is slow to start.
#[test]
fn linux_discovers_and_is_discovered_and_its_disk_follows_targets_that_move() -> Result<()> {
    let central = Central::start("");
    let register = format!("--capacity 4G --register {}", central.address);
    // The guest reaches the host's loopback by that address.
    let for_guest =
        |name| format!("{register} --metadata 0 --advertise 10.0.2.2 --nqn {NQN}{name}");
    let guests = ["first", "second"].map(|name| Target::start(Transport::Tcp, &for_guest(name)));
    let flags = ["falcon", "tcp"].map(|name| format!("{register} --nqn {NQN}{name}"));
    let mut ours =
        [Target::start(Transport::Falcon, &flags[0]), Target::start(Transport::Tcp, &flags[1])];
    let advertised = guests.each_ref().map(|it| it.address().replace("127.0.0.1", "10.0.2.2"));
    central.wait_for(&[&advertised[0], &advertised[1], ours[0].address(), ours[1].address()]);

    let mut disk = Disk::new(Transport::Falcon);
    let daemon = disk.spawn("host-nqn").success();
    central.zone(&format!(
        "add g one --host {NQN}1 --subsystem {NQN}first; add g two --host {NQN}2 --subsystem {NQN}second;
         add g disk --host {daemon} --subsystem {NQN}falcon --subsystem {NQN}tcp; activate g"
    ));
    disk.start(&format!("--size 2G --discovery {} {}", central.address, ours[0].certificates()));

    let job = crate::job("discovery", &disk)?.host_network().env("NQN", NQN);
    let job = job
        .env("CENTRAL_PORT", port(&central.address))
        .env("DIRECT_PORT", port(guests[1].address()));
    let (keys, ways) = (Keys::default(), ["tls", "chap"]);
    let locked = ways.map(|way| {
        Central::start(&keys.fill(&format!("--{way}-key-file @{way} --refer {}", central.address)))
    });
    let job = ways.iter().zip(&locked).fold(job, |job, (way, central)| {
        job.file(way, keys.text(way)).file(&format!("port-{way}"), port(&central.address))
    });
    let mut guest = job.file("vhost-nvme", std::fs::read(binary())?).start()?;
    guest.wait_for("connected")?;
    central.zone(&format!("add g one --subsystem {NQN}second; activate g"));
    for (step, (target, flags)) in (1..).zip(ours.iter_mut().zip(flags)) {
        guest.wait_for(&format!("busy-{step}"))?;
        target.kill();
        target.start_at("127.0.0.2", &flags);
        disk.daemon().wait_for_log(&format!("is connected at {}", target.address()));
        guest.signal(&format!("moved-{step}"))?;
    }
    crate::no_complaints(&guest.finish()?.success()?)
}
