//! What becomes of a job when its worker is killed.

use std::fs;
use std::sync::mpsc;

use vhost_nvme_tests::harness::{Fate, Host, Process, Proxy, Target, Transport, eventually};

use super::image;

/// An export that has begun its file, and whose reads get no answer until this is dropped.
struct HeldExport {
    host: Host,
    command: Process,
    _release: mpsc::Sender<()>,
    _path: Proxy,
    _target: Target,
}

impl HeldExport {
    fn start() -> Self {
        let target = Target::start(Transport::Tcp, "--capacity 4G");
        let (path, mut host) = (Proxy::start(target.address()), Host::new(&[], ""));
        let url = target.urls()[0].replace(target.address(), path.address());
        fs::write(host.path("config.toml"), format!("dir = 'dir'\ntargets = [{url:?}]")).unwrap();
        host.start();
        image(&host, "in", 1);
        fs::create_dir(host.path("backups")).unwrap();
        host.run("volume import disk in");
        let ((arrive, arrived), (release, released)) = (mpsc::channel(), mpsc::channel());
        path.meddle(move |pdu| {
            if pdu.is_io(2) {
                let _ = (arrive.send(()), released.recv());
            }
            Fate::Pass
        });
        let command = host.spawn("volume export disk backups/out");
        eventually("the export to read", || arrived.try_recv().is_ok());
        Self { host, command, _release: release, _path: path, _target: target }
    }
}

#[test]
fn a_killed_export_leaves_no_file() {
    let mut export = HeldExport::start();
    export.host.kill();
    assert_eq!(export.command.status().code(), Some(1));
    assert_eq!(fs::read_dir(export.host.path("backups")).unwrap().count(), 0);
}

#[test]
fn the_number_of_a_job_that_ended_with_its_worker_is_not_given_to_another() {
    let mut host = Host::serve(&[], "");
    host.run("volume create disk --size 64M");
    let scrub = |host: &Host| host.request("POST /v1/volumes/disk/scrub", "").1["id"].clone();
    let old = scrub(&host);
    host.daemon().kill_worker();
    host.run("status");
    assert_ne!(scrub(&host), old);
    let (status, answer) = host.request(&format!("GET /v1/jobs/{old}"), "");
    assert!(status == 404 && answer["error"].as_str().unwrap().contains("worker"), "{answer}");
}
