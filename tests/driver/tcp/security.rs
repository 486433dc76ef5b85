//! TLS, authentication and the list of hosts.

use std::fs;

use vhost_nvme_tests::harness::{Disk, Keys, Network, Target, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use super::{assert_refused, exercise, target};
use crate::{BLOCK, disk};

const TLS: &str = "--tls-key-file @tls";
const CHAP: &str = "--chap-key-file @host";
const BOTH_WAYS: &str = "--chap-key-file @host --chap-target-key-file @target";

#[test]
fn ends_that_agree_carry_data_and_log_no_key() {
    let keys = Keys::default();
    for (shared, at_target, at_host) in [
        (TLS, "", ""),
        (TLS, "", "--tls-derivation legacy --digests both"),
        (TLS, "", "--tls-derivation version0"),
        (TLS, "--tls-suites aes256", "--tls-suites aes256"),
        ("--tls-key-file @tls384", "--tls-groups secp384r1", ""),
        (TLS, "--tls permitted", ""),
        ("", "--tls permitted --tls-key-file @tls", ""),
        ("", "", "--tls permitted --tls-key-file @tls"),
        (CHAP, "", "--digests header"),
        (BOTH_WAYS, "", "--digests data"),
        (BOTH_WAYS, TLS, TLS),
        (CHAP, "--tls required", "--tls required"),
        (BOTH_WAYS, "--tls required", "--tls permitted"),
        (BOTH_WAYS, "--tls permitted --tls-suites aes128", "--tls required"),
    ] {
        eprintln!("{shared} | {at_target} | {at_host}");
        let mut target = target(&keys.fill(&format!("{shared} {at_target}")));
        let disk = disk(&keys.fill(&format!("{shared} {at_host} {}", target.flag())));
        exercise(&disk, 100);
        let logs = target.process().log() + &disk.daemon().log();
        assert!(!logs.contains("NVMeTLSkey") && !logs.contains("DHHC"), "{logs}");
    }
}

#[test]
fn ends_that_disagree_say_why() {
    let keys = Keys::default();
    let other_target = "--chap-key-file @host --chap-target-key-file @other";
    for (at_target, at_host, cure) in [
        (TLS, "", "--tls-key-file"),
        (TLS, "--tls-key-file @tls2", "--tls-derivation legacy"),
        ("", TLS, "no TLS"),
        (
            "--tls-key-file @tls --tls-suites aes256",
            "--tls-key-file @tls --tls-suites aes128",
            "suite",
        ),
        (
            "--tls-key-file @tls --tls-groups x25519",
            "--tls-key-file @tls --tls-groups secp384r1",
            "group",
        ),
        (CHAP, "", "--chap-key-file"),
        (CHAP, "--chap-key-file @other", "refused to authenticate this host"),
        (BOTH_WAYS, other_target, "did not prove itself"),
        (CHAP, BOTH_WAYS, "--chap-target-key-file"),
        ("", BOTH_WAYS, "did not prove itself"),
        (TLS, &format!("{TLS} {BOTH_WAYS}"), "did not prove itself"),
        ("--chap-key-file @host --tls required", CHAP, "--tls required"),
        ("", "--chap-key-file @host --tls required", "--tls-key-file"),
        (
            "--allow-host nqn.2026-01.test:other",
            "",
            "--allow-host nqn.2014-08.org.nvmexpress:uuid:",
        ),
        ("", "--tls required", "TLS needs a key"),
        ("", "--chap-target-key-file @target", "give --chap-key-file too"),
        ("", "--chap-key-file @host --chap-target-key-file @host", "pass for each other"),
        ("", "--tls-key-file @host", "`vhost-nvme key tls`"),
        ("", "--chap-key-file /dev/zero", "over 64 KiB"),
    ] {
        let target = target(&keys.fill(at_target));
        assert_refused(&keys.fill(&format!("{at_host} {}", target.flag())), &[cure]);
    }
    assert_refused(&keys.fill(TLS), &["tcp://"]);
}

#[test]
fn a_key_given_in_place_of_its_file_is_not_quoted() {
    let (keys, target) = (Keys::default(), target(""));
    for (flag, name) in [("--tls-key-file", "tls"), ("--chap-key-file", "host")] {
        let key = keys.text(name);
        let flags = format!("{} {flag} {}", target.flag(), key.trim());
        let message = Disk::new(Transport::Tcp).spawn_up(&flags).refusal();
        assert!(message.contains("put the key in a file"), "{message}");
        assert!(!message.contains(key.split(':').nth(2).unwrap()), "{message}");
    }
}

#[test]
fn a_directory_remembers_its_flags_and_connects_again_with_them() {
    let keys = Keys::default();
    for flags in [TLS, "--tls required --chap-key-file @host"].map(|flags| keys.fill(flags)) {
        let mut target = target(&flags);
        let mut disk = disk(&format!("{flags} {}", target.flag()));
        let data = pattern(1, BLOCK);
        disk.connect().write_durably(0, &data);
        disk.spawn("volume create second --size 1G").success();
        disk.restart();
        let mut driver = disk.connect();
        assert_same(&driver.read(0, 1), &data);
        target.kill();
        target.start_again();
        assert_same(&driver.read(0, 1), &data);
        disk.stop();
        disk.start("--reset-tcp");
        disk.daemon().wait_for_log("turned this host away");
    }
}

#[test]
fn a_key_that_is_listed_for_one_host_admits_no_other() {
    let keys = Keys::default();
    for (flag, key, cure) in
        [("--tls-key-file", "tls", "TLS failed"), ("--chap-key-file", "host", "--allow-host")]
    {
        let mut listed = Disk::new(Transport::Tcp);
        let (nqn, list) = (listed.spawn("host-nqn").success(), listed.dir().join("list"));
        fs::write(&list, format!("# hosts\r\n{} {}\r\n", nqn.trim(), keys.text(key))).unwrap();
        let target = target(&format!("{flag} {}", list.display()));
        let flags = format!("{flag} {} {}", keys.path(key), target.flag());
        assert_refused(&flags, &[cure]);
        listed.start(&format!("--size 64M {flags}"));
        exercise(&listed, 10);
    }
}

#[test]
fn beyond_loopback_a_target_admits_only_listed_hosts_unless_opened() {
    let network = Network::new();
    network.run("ip address add 192.0.2.1/32 dev lo");
    let start = |flags: &str| {
        Target::start_in(&network, "192.0.2.1", Transport::Tcp, &format!("--capacity 1G {flags}"))
    };
    let up = |disk: &Disk, target: &Target| disk.spawn_up(&format!("--size 64M {}", target.flag()));
    let [listed, other] = [(); 2].map(|()| Disk::new_in(&network, Transport::Tcp));
    let flag = format!("--allow-host {}", listed.spawn("host-nqn").success().trim());
    assert!(up(&listed, &start("")).refusal().contains(&flag));
    assert!(up(&other, &start(&flag)).refusal().contains("--allow-host"));
    up(&listed, &start(&flag)).ready();
    up(&other, &start("--open")).ready();
}
