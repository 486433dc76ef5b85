//! Volumes, devices and the key, changed with and without a daemon.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use serde_json::{Value, json};
use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, admin, feature};
use vhost_nvme_tests::harness::{Disk, Host, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::{active, attached, read_block, targets, write_block};
use crate::BLOCK;
use crate::load::Load;

#[test]
fn a_volume_comes_and_goes_under_a_guest_that_is_told_and_whose_other_io_goes_on() {
    const NAMESPACE_CHANGED: u32 = 0x04_00_02;
    let host = Host::serve(&[], "");
    let (mut first, mut second) = (attached(&host, "one"), attached(&host, "two"));
    let (mut load, data) = (Load::new(&first, 1, 8), pattern(1, BLOCK));
    first.admin(Command::set_feature(feature::ASYNC_EVENTS, 1 << 8)).ok();
    let mut told_of = |first: &mut _, commands: &str| {
        load.run(first, 100);
        let event = first.submit(0, Command::new(admin::ASYNC_EVENT));
        host.run(commands);
        assert_eq!(first.wait(0, event).ok(), NAMESPACE_CHANGED);
        assert_eq!(first.log(4, 8), [2, 0, 0, 0, 0, 0, 0, 0]);
        load.verify(first);
    };
    told_of(&mut first, "volume create extra --size 1G; volume attach extra --to one");
    assert_eq!(
        (active(&mut first), write_block(&mut first, 2, &data)),
        (vec![1, 2], Status::SUCCESS)
    );
    host.refuses("volume attach extra --to two", "can have one writer");
    told_of(&mut first, "volume resize extra 3G");
    told_of(&mut first, "volume detach extra");
    assert_eq!(
        (active(&mut first), read_block(&mut first, 2)),
        (vec![1], Err(Status::INVALID_FIELD))
    );

    host.run("volume attach extra --to two --read-only");
    assert_same(&read_block(&mut second, 2).unwrap(), &data);
    assert_eq!(write_block(&mut second, 2, &data), Status(0x020));
}

#[test]
fn deleting_asks_first_and_is_refused_while_attached() {
    let host = Host::serve(&[], "");
    let driver = attached(&host, "data");
    host.refuses("volume delete data", "is attached to device \"data\"");
    host.refuses("volume delete data --yes", "is attached to device \"data\"");
    host.run("volume detach data");
    host.refuses("device delete data", "a VMM has device");
    drop(driver);
    eventually("the VMM to be gone", || host.json("status")["devices"][0]["has_vmm"] == false);
    host.refuses("volume delete data", "nothing was deleted");
    for (answer, left) in [("n\n", 1), ("\n", 1), ("Y\r\n", 0)] {
        let mut command = host.command("volume delete data");
        let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(answer.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.stderr.starts_with(b"Destroy volume \"data\" (64M)"));
        assert_eq!(host.json("volume list").as_array().unwrap().len(), left);
    }
    assert_eq!(host.json("target list")[0]["allocated"], 0);
    host.run("device delete data");
    assert!(!host.socket("data").exists());
}

#[test]
fn a_daemon_comes_back_as_it_was_and_as_commands_left_its_directory() {
    let mut targets = targets::<2>(Transport::Falcon);
    let (mut host, data) = (Host::serve(&targets, ""), pattern(1, BLOCK));
    attached(&host, "old").write_durably(0, &data);
    host.run("volume limit old --iops 5000");
    host.kill();
    assert_eq!(host.json("status")["pid"], Value::Null);
    host.run("volume create new --size 1G; volume attach new --device blk; volume resize old 3G");
    assert!(!host.socket("new").exists());

    targets[1].kill();
    host.start();
    targets[1].start_again();
    assert_same(&host.connect("old").read(0, 1), &data);
    let status = host.json("status");
    assert_eq!(
        (&status["volumes"][1]["limits"]["iops"], &status["volumes"][1]["size"]),
        (&json!(5000), &json!(3u64 << 30))
    );
    assert_eq!(
        (&status["devices"][0]["kind"], &status["devices"][0]["running"]),
        (&json!("blk"), &json!(true))
    );
    host.run("volume detach new");
    assert!(!host.socket("new").exists());
}

#[test]
fn up_takes_a_new_volume_at_once_and_leaves_its_directory_to_serve() {
    let (mut disk, data) = (Disk::up(Transport::Tcp, "--size 64M"), pattern(1, BLOCK));
    let mut driver = disk.connect();
    for args in ["volume create more --size 1G", "volume create spare --size 1G"] {
        disk.spawn(args).success();
    }
    assert_eq!(write_block(&mut driver, 2, &data), Status::SUCCESS);
    assert!(disk.spawn("volume delete spare --yes").refusal().contains("is attached"));
    disk.stop();
    disk.spawn("volume delete spare --yes").success();

    let mut host = Host::new(&[], "");
    std::os::unix::fs::symlink(disk.dir(), host.path("dir")).unwrap();
    host.start();
    host.run("volume attach more");
    assert_same(&host.connect("more").read(0, 1), &data);
}

#[test]
fn a_new_key_opens_everything_and_the_old_one_nothing() {
    let (mut host, data) = (Host::new(&[], "key_file = 'old'"), pattern(1, BLOCK));
    fs::write(host.path("old"), "the first of two passphrases").unwrap();
    fs::write(host.path("new"), "the second of two passphrases\r\n").unwrap();
    host.start();
    let mut driver = attached(&host, "one");
    driver.write_durably(0, &data);
    host.refuses("rekey missing", "cannot read the key file");
    host.run("rekey new; volume create two --size 1G; volume attach two --to one");
    assert_eq!(write_block(&mut driver, 2, &data), Status::SUCCESS);
    host.stop();
    host.refuses("volume scrub one --key-file old", "wrong key");
    // The config still names the old one.
    host.start();
    let mut driver = host.connect("one");
    assert_eq!([1, 2].map(|nsid| read_block(&mut driver, nsid)), [Ok(data.clone()), Ok(data)]);
    host.daemon().wait_for_log("correct key_file");
}

#[test]
fn the_api_is_private_and_says_what_is_wrong_with_a_request() {
    let host = Host::serve(&[], "");
    assert_eq!(fs::metadata(host.path("dir/api.sock")).unwrap().permissions().mode() & 0o077, 0);
    let request = |line: &str, body: &str| {
        host.send(
            format!("{line} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        )
    };
    let (status, made) = request("POST /v1/volumes", r#"{"name":"a","shape":{"size":4096}}"#);
    assert_eq!(
        (status, serde_json::from_str::<Value>(&made).unwrap()),
        (200, host.json("volume show a"))
    );
    for (line, body, expected, words) in [
        ("POST /v1/volumes", r#"{"name":"a"}"#, 409, "already"),
        ("POST /v1/volumes", r#"{"name":"../b"}"#, 409, "cannot be a name"),
        ("POST /v1/volumes", r#"{"name":"b","sise":1}"#, 400, "sise"),
        (
            "POST /v1/volumes",
            r#"{"name":"b","shape":{"size":18446744073709547520}}"#,
            409,
            "at most",
        ),
        ("POST /v1/volumes", "[", 400, "body is wrong"),
        ("PATCH /v1/volumes/a/limits", r#"{"read_errors":2}"#, 409, "from 0 to 1"),
        ("POST /v1/volumes/a/attach", r#"{"kind":"task"}"#, 409, "`nvme` or `blk`"),
        ("POST /v1/volumes/a/attach", r#"{"device":"api"}"#, 409, "another name"),
        ("POST /v1/volumes/a/export", r#"{"file":"here"}"#, 409, "relative"),
        ("POST /v1/volumes/a/detach", "", 409, "not attached"),
        ("GET /v1/volumes/%27%0A", "", 404, "no volume named"),
        ("GET /v1/jobs/7", "", 404, "no job"),
        ("GET /v2/status", "", 404, "openapi.json"),
        ("PUT /v1/status", "", 405, "openapi.json"),
    ] {
        let (status, answer) = request(line, body);
        assert!(status == expected && answer.contains(words), "{line} {body}: {status} {answer}");
    }
    let long = [&b"GET / HTTP/1.1\r\nA: "[..], &[b'a'; 20_000]].concat();
    for bad in [
        &b"\x16\x03\x01"[..],
        b"GET /v1/status HT",
        b"POST / HTTP/1.1\r\nContent-Length: 99999999\r\n\r\n",
        &long,
    ] {
        assert_eq!(host.send(bad).0, 400);
    }
    let document: Value = serde_json::from_str(&request("GET /v1/openapi.json", "").1).unwrap();
    assert_eq!(document["paths"]["/v1/volumes"]["post"]["operationId"], "createVolume");
}
