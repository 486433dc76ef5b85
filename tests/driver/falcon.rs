//! Falcon as the default, beside NVMe/TCP, and on paths that cannot carry it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use vhost_nvme_tests::harness::Transport::{Falcon, Tcp};
use vhost_nvme_tests::harness::{Disk, Network, Process, Target, binary};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, SIZE, disk};

#[test]
fn falcon_is_the_default_and_a_volume_written_over_one_transport_reads_over_the_other() {
    let network = Network::new();
    let disk = Disk::new_in(&network, Tcp);
    for (round, flag) in (0..).zip(["", "--transport tcp", "--psp gmac256"]) {
        let mut daemon = disk.spawn(&format!("up {SIZE} {flag}"));
        daemon.ready();
        let mut driver = disk.connect();
        if round > 0 {
            assert_same(&driver.read(0, 256), &pattern(round - 1, 256 * BLOCK));
        }
        driver.write_durably(0, &pattern(round, 256 * BLOCK));
        assert_eq!(network.run("ss -Hanu").is_empty(), flag.contains("tcp"));
        // This reaches the daemon's own targets by the URLs in the catalog.
        disk.spawn(&format!("volume create v{round} --size 1M")).success();
        daemon.stop();
    }
}

#[test]
fn one_volume_mixes_the_transports_and_its_targets_move_between_them() {
    let targets = [(); 2].map(|()| Target::start(Falcon, "--capacity 4G --tcp 127.0.0.1:0"));
    let flags = |[a, b]: [_; 2]| format!("{} {}", targets[0].flag_for(a), targets[1].flag_for(b));
    let mut disk = disk(&flags([Falcon, Tcp]));
    for (seed, next) in (0..).zip([flags([Tcp, Falcon]), String::new()]) {
        let data = pattern(seed, 512 * BLOCK);
        disk.connect().write_durably(0, &data);
        disk.stop();
        disk.start(&next);
        assert_same(&disk.connect().read(0, 512), &data);
    }
}

#[test]
fn a_path_that_cannot_carry_falcon_is_refused_with_the_cure() {
    let network = Network::new();
    for (host, mtu) in [("127.0.0.1", 4348), ("[::1]", 4368)] {
        let target = Target::start_in(&network, host, Falcon, "--capacity 1G");
        let (mut disk, flags) =
            (Disk::new_in(&network, Falcon), format!("{SIZE} {}", target.flag()));
        network.run(&format!("ip link set lo mtu {}", mtu - 1));
        let message = disk.spawn_up(&flags).refusal();
        assert!(
            message.contains(&format!("least {mtu},")) && message.contains("tcp://"),
            "{message}"
        );

        // Eight 512-byte blocks make the largest packet, and the probe is as large.
        network.run(&format!("ip link set lo mtu {mtu}"));
        let target = Target::start_in(&network, host, Falcon, "--capacity 1G --block-size 512");
        disk.start(&format!("{SIZE} {}", target.flag()));
        let (mut driver, data) = (disk.connect(), pattern(1, 16 * BLOCK));
        driver.write(0, &data);
        assert_same(&driver.read(0, 128), &data);
    }
    for (condition, cure) in [("udp length > 1500", "MTU"), ("meta l4proto udp", "open UDP port")] {
        network.drop_packets(condition);
        let message = Disk::new_in(&network, Falcon).spawn_up(SIZE).refusal();
        assert!(message.contains(cure), "{message}");
        assert!(network.stop_losing() > 0);
    }
}

#[test]
fn certificates_are_private_never_replaced_and_named_when_wrong() {
    let (dir, disk) = (tempfile::tempdir().unwrap(), Disk::new(Falcon));
    let make = || Process::spawn(Command::new(binary()).arg("certificates").arg(dir.path()));
    assert!(!make().success().contains("PRIVATE"));
    assert!(make().refusal().contains("has certificates already"));
    for name in ["host.pem", "target.pem"] {
        assert_eq!(fs::metadata(dir.path().join(name)).unwrap().permissions().mode() & 0o77, 0);
    }

    let target = Target::start(Falcon, "--capacity 1G");
    let bare = format!("{SIZE} --target falcon://{}", target.address());
    let foreign = format!("{bare} --certificates {}", dir.path().display());
    let refused = |command: Process, cause: &str| {
        let message = command.refusal();
        assert!(
            message.contains(cause) && message.contains("vhost-nvme certificates"),
            "{message}"
        );
    };
    refused(disk.spawn_up(&bare), "needs this host's certificate");
    refused(disk.spawn_up(&foreign), "a certificate was refused");
    fs::write(dir.path().join("host.pem"), "nonsense").unwrap();
    refused(disk.spawn_up(&foreign), "host.pem");
    refused(disk.spawn("target --capacity 1G --falcon 127.0.0.1:0"), "--certificates");
}
