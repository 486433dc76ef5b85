//! Metrics, `status` and `top`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::process::Command;

use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::harness::{
    Damage, Disk, Host, Network, Process, Target, Transport, eventually,
};
use vhost_nvme_tests::{driver, pattern};

use super::{attached, targets, write_block};
use crate::BLOCK;
use crate::load::Load;

fn fetch(host: &Host, path: &str) -> String {
    let address = host.ready.split("http://").nth(1).unwrap().trim_end_matches("/metrics");
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer.split_once("\r\n\r\n").unwrap().1.to_owned()
}

#[test]
fn a_request_outlasts_a_daemon_that_is_stopped_and_continued() {
    let mut host = Host::serve(&[], "");
    let mut stream = UnixStream::connect(host.path("dir/api.sock")).unwrap();
    // Connections are taken in turn, so the first has its thread once this has been answered.
    host.run("status");
    host.daemon().wait_until_worker_sleeps();
    host.daemon().freeze();
    host.daemon().thaw();
    host.daemon().wait_until_worker_sleeps();
    stream.write_all(b"GET /v1/status HTTP/1.1\r\n\r\n").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
}

#[test]
fn promtool_accepts_the_metrics_and_they_count_what_happened() {
    let targets = [Target::start(Transport::Tcp, r#"--capacity 4G --nqn nqn.2026-01.test:a"b\c"#)];
    let host = Host::serve(&targets, "metrics = '127.0.0.1:0'");
    let mut driver = attached(&host, "disk");
    let place = targets[0].stored().locate(|| driver.write_durably(0, &pattern(1, BLOCK)));
    driver.write(8, &pattern(2, 3 * BLOCK));
    driver.read(8, 2);
    place.damage(Damage::Zero);
    driver.try_read(0, 1).unwrap_err();

    let metrics = fetch(&host, "/metrics");
    std::fs::write(host.path("metrics"), &metrics).unwrap();
    let script = "promtool check metrics <metrics";
    Process::spawn(Command::new("sh").args(["-c", script]).current_dir(host.path(""))).success();
    for line in [
        r#"volume_commands_total{volume="disk",op="write"} 2"#,
        r#"volume_bytes_total{volume="disk",op="write"} 16384"#,
        r#"volume_bytes_total{volume="disk",op="read"} 8192"#,
        r#"volume_errors_total{volume="disk",op="read"} 1"#,
        r#"volume_latency_seconds_bucket{volume="disk",op="flush",le="+Inf"} 1"#,
        r#"volume_pi_errors_total{volume="disk"} 1"#,
        r#"volume_size_bytes{volume="disk"} 67108864"#,
        r#"target_latency_seconds_count{target="0",op="read"} 2"#,
        r#"target_pi_errors_total{target="0"} 1"#,
        r#"target_allocated_bytes{target="0"} 1073741824"#,
        r#"target_capacity_bytes{target="0"} 4294967296"#,
        r#"target_connected{target="0"} 1"#,
        r#"target_healthy{target="0"} 0"#,
    ] {
        assert!(metrics.contains(&format!("\nvhost_nvme_{line}\n")), "{line}");
    }
    assert!(fetch(&host, "/v1/status").contains("only GET /metrics"));
}

#[test]
fn a_target_that_is_connected_but_fails_writes_is_unhealthy() {
    let [good] = targets(Transport::Tcp);
    let mut targets =
        [Target::start_on_small_file_system(Transport::Tcp, "--capacity 4G", 8 << 20), good];
    let host = Host::serve(&targets, "");
    let conditions =
        || [0, 1].map(|index| host.json("status")["targets"][index]["condition"].clone());
    assert_eq!(conditions(), ["unused"; 2]);
    let mut driver = attached(&host, "disk");
    eventually("both to connect", || conditions() == ["healthy"; 2]);
    let fails = |lba| {
        let write = driver::Command::blocks(nvm::WRITE, lba, 64);
        driver.send(1, write, &[1; 64 * BLOCK]).status == Status::CAPACITY_EXCEEDED
    };
    assert!((0..16_384).step_by(64).any(fails));
    driver.read(0, 1);
    assert_eq!(conditions(), ["unhealthy", "healthy"]);
    targets[1].kill();
    eventually("the loss to show", || conditions() == ["unhealthy", "unreachable"]);
    let text = host.run("status");
    assert!(
        ["\n0       unhealthy ", "\ndisk    64M ", "the daemon is process"]
            .iter()
            .all(|it| text.contains(it)),
        "{text}"
    );
}

#[test]
fn top_shows_the_rates_of_a_busy_volume() {
    let host = Host::serve(&[], "");
    let mut driver = attached(&host, "disk");
    let mut top = host.spawn("top --interval 0.2 --count 3");
    while !top.has_ended() {
        write_block(&mut driver, 1, &[1; BLOCK]);
    }
    let output = top.success();
    let column = |output: &str, index: usize| -> Vec<String> {
        let rows = output.lines().filter(|line| line.starts_with("disk "));
        rows.filter_map(|row| row.split_whitespace().nth(index)).map(String::from).collect()
    };
    assert_eq!(column(&output, 1), ["0"; 3], "{output}");
    // On a busy machine, all three screens may pass without a write.
    let top = host.spawn("top --interval 0.2");
    eventually("a rate of writes", || {
        write_block(&mut driver, 1, &[1; BLOCK]);
        column(&top.output(), 2).iter().any(|rate| rate != "0")
    });
}

fn retransmissions_are_counted(transport: Transport) {
    let network = Network::new();
    let mut disk = Disk::new_in(&network, transport);
    disk.start("--size 64M --memory");
    let mut driver = disk.connect();
    driver.read(0, 128);
    network.lose(3);
    let mut load = Load::new(&driver, 1, 16);
    eventually("a retransmission", || {
        load.run(&mut driver, 30);
        let metrics = disk.spawn("metrics").success();
        let mut counts = metrics.lines().filter(|it| it.starts_with("vhost_nvme_target_retrans"));
        counts.any(|line| !line.ends_with(" 0"))
    });
}

on_both_transports!(retransmissions_are_counted);
