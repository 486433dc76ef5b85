//! What each command prints with `--json`.

use std::collections::BTreeSet;

use serde_json::Value;
use vhost_nvme_tests::harness::{Central, Host, Target, Transport};

use super::compare::assert_golden;
use super::sample_catalog::SampleCatalog;
use super::{help, mask};

const DAEMON_COMMANDS: [&str; 6] =
    ["status", "volume list", "volume show", "device list", "target list", "host list"];
const DISCOVERY_COMMANDS: [&str; 2] = ["discovery list", "zone list"];

/// A heading and a command's output, in which the members named in `varying` show only their type.
fn section(command: &str, output: &str, varying: &[&str]) -> String {
    let mut value: Value = serde_json::from_str(output).unwrap();
    mask::members(&mut value, varying);
    format!("## {command} --json\n{value:#}\n")
}

#[test]
fn every_command_with_json_output_is_covered() {
    let mut found = BTreeSet::new();
    for page in help::all_pages() {
        if page.text.lines().any(|line| line.trim_start().starts_with("--json")) {
            found.insert(page.command);
        }
    }
    let covered = DAEMON_COMMANDS.into_iter().chain(DISCOVERY_COMMANDS).map(String::from);
    assert_eq!(found, covered.collect());
}

#[test]
fn the_output_for_the_sample_catalog_is_unchanged() {
    let sample = SampleCatalog::new();
    let mut text = String::new();
    for command in DAEMON_COMMANDS {
        let argument = if command == "volume show" { "full" } else { "" };
        let output = sample.run(&format!("{command} {argument} --json"));
        text += &section(command, &output, &["version", "uptime_seconds"]);
    }
    assert_golden("json-sample-catalog.txt", &text);
}

#[test]
fn the_status_of_a_running_daemon_is_unchanged() {
    let targets = [Target::start(Transport::Tcp, "--capacity 4G")];
    let host = Host::serve(&targets, "name = 'alpha'");
    host.run("volume create disk --size 64M --no-encrypt; volume attach disk");
    let varying = [
        "version",
        "uptime_seconds",
        "pid",
        "worker_pid",
        "socket",
        "url",
        "condition",
        "running",
        "workers",
        "retransmissions",
        "reconnections",
    ];
    let text = section("status", &host.run("status --json"), &varying);
    assert_golden("json-running-daemon.txt", &mask::uuids(&text));
}

#[test]
fn the_output_of_a_discovery_controller_is_unchanged() {
    let central = Central::start("--open");
    let flags = format!("--capacity 4G --nqn nqn.2026-01.test:a --register {}", central.address);
    let target = Target::start(Transport::Tcp, &flags);
    central.wait_for(&[target.address()]);
    central.zone(
        "alias hosts --host nqn.2026-01.test:host;
         add group zone --alias hosts --subsystem nqn=nqn.2026-01.test:a,ip=127.0.0.1,port=4420;
         activate group",
    );
    let mut text = String::new();
    for command in DISCOVERY_COMMANDS {
        let output = central.spawn(&format!("{command} --json")).success();
        // A target registers under the name of its machine.
        let varying: &[&str] =
            if command == "discovery list" { &["address", "name", "port_id"] } else { &[] };
        text += &section(command, &output, varying);
    }
    assert_golden("json-discovery.txt", &mask::uuids(&text));
}
