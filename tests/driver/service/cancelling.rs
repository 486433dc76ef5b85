//! Every command that waits for a target is cancelled, while that is dead, frozen or cut off.

use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;
use vhost_nvme_tests::harness::{Disk, Etcd, Host, Process, Target, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::fleet::{join, wait_until_dead};
use super::{attached, exported, targets};

/// The promise is 2 s. This leaves a busy machine some room, and is less than any time-out that
/// would end a wait by itself.
const LIMIT: Duration = Duration::from_secs(4);
const SIZE: u64 = 1 << 20;
/// Each target's, in GiB.
const CAPACITY: usize = 64;

struct Case {
    /// Run while all is well, on a host that has the volume `it`.
    before: &'static str,
    /// `URL` stands for the target that is away.
    command: &'static str,
    /// Run while the target is still away.
    after: &'static str,
    /// Whether its change has been made, by the host's status. Absent if it makes none that shows.
    is_done: Option<fn(&Host, &Value) -> bool>,
}

const PLAIN: Case = Case { before: "", command: "", after: "", is_done: None };
const ATTACH: &str = "volume attach it --to vm";

const fn change(command: &'static str, is_done: fn(&Host, &Value) -> bool) -> Case {
    Case { command, is_done: Some(is_done), ..PLAIN }
}

fn count(list: &Value) -> usize {
    list.as_array().unwrap().len()
}

/// An unfinished import's volume does not count, since the next change deletes it.
fn volumes(status: &Value) -> impl Iterator<Item = &Value> {
    status["volumes"].as_array().unwrap().iter().filter(|it| it["state"] != "importing")
}

fn is_detached(_: &Host, status: &Value) -> bool {
    status["volumes"][0]["attached"].is_null()
}

const CASES: [Case; 15] = [
    change("volume create new --size 1M --no-encrypt", |_, it| volumes(it).count() == 2),
    change("volume import new in --no-encrypt", |_, it| volumes(it).count() == 2),
    change("volume resize it 4G", |_, it| it["volumes"][0]["size"] != SIZE),
    change("volume delete it --yes", |_, it| volumes(it).count() == 0),
    change("volume export it out", |host, _| host.path("out").exists()),
    Case { command: "volume export it out --skip-damaged", ..PLAIN },
    Case { command: "volume scrub it", ..PLAIN },
    Case {
        before: "volume attach it --to vm; volume detach it",
        ..change(ATTACH, |host, it| !is_detached(host, it))
    },
    Case { before: ATTACH, ..change("volume detach it", is_detached) },
    Case { before: ATTACH, ..change("volume detach it --force", is_detached) },
    Case { command: "target add URL", ..PLAIN },
    Case { command: "target drain 0", after: "target drain 0 --cancel", ..PLAIN },
    change("target remove 0 --lost --yes", |_, it| count(&it["targets"]) == 1),
    Case { command: "status", ..PLAIN },
    Case { command: "top", ..PLAIN },
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outage {
    Dead,
    Frozen,
    /// Nothing answers at its address, not even with a refusal.
    Unreachable,
}

impl Outage {
    fn during<T>(self, target: &mut Target, work: impl FnOnce() -> T) -> T {
        if self == Self::Frozen {
            target.process().freeze();
            let outcome = work();
            target.process().thaw();
            return outcome;
        }
        target.kill();
        // Linux drops the packets for a listener whose queue is full.
        let black_hole = (self == Self::Unreachable).then(|| {
            let listener = TcpListener::bind(target.address()).unwrap();
            rustix::net::listen(&listener, 0).unwrap();
            let address = listener.local_addr().unwrap();
            (listener, TcpStream::connect_timeout(&address, Duration::from_millis(100)))
        });
        let outcome = work();
        drop(black_hole);
        target.start_again();
        outcome
    }
}

/// Lets a command reach its wait, cancels it, and returns what it said.
fn cancel(mut command: Process, signal: Signal) -> String {
    thread::sleep(Duration::from_millis(300));
    let start = Instant::now();
    command.signal_if_running(signal);
    command.status();
    assert!(start.elapsed() < LIMIT, "it took {:?}", start.elapsed());
    command.log()
}

fn run_all(host: &Host, commands: &str) {
    commands.split_terminator(';').for_each(|command| drop(host.run(command)));
}

impl Case {
    fn cancel(&self, host: &Host, url: &str, signal: Signal) -> String {
        let mut command = host.spawn(&self.command.replace("URL", url));
        let log = if ["status", "top"].contains(&self.command) {
            // They have no handler, and inherit SIGINT as ignored if the tests run in the background.
            cancel(command, Signal::TERM)
        } else {
            command.wait_for_handler();
            cancel(command, signal)
        };
        run_all(host, self.after);
        log
    }

    /// Checks that the command told the truth and harmed nothing, and leaves the host empty.
    fn verify(&self, host: &Host, url: &str, log: &str, outage: Outage) {
        let context = format!("{} with a target {outage:?}: {log}", self.command);
        let mut status = Value::Null;
        eventually("the work to end", || {
            status = host.json("status");
            count(&status["jobs"]) == 0
        });
        if let Some(is_done) = self.is_done.filter(|_| !log.contains("has yet to end")) {
            let has_failed = log.contains("vhost-nvme: ") && !log.contains("change is recorded");
            assert_eq!(is_done(host, &status), !has_failed, "{context}");
        }
        let _ = std::fs::remove_file(host.path("out"));
        if count(&status["targets"]) == 1 {
            host.run(&format!("target add {url}"));
        }
        if volumes(&status).count() == 0 {
            // A deletion frees what earlier ones have left, without waiting for the daemon's retry.
            host.run("volume create last --size 1M --no-encrypt; volume delete last --yes");
        }
        for volume in volumes(&status) {
            let name = volume["name"].as_str().unwrap();
            if !volume["attached"].is_null() {
                host.run(&format!("volume detach {name}"));
            }
            if name == "it" && volume["size"] == SIZE {
                assert_same(&exported(host, name), &pattern(1, SIZE as usize));
            }
            host.run(&format!("volume delete {name} --yes"));
        }
    }
}

/// Runs `work` for each case at once, since most of it is waiting.
fn for_each_case<T: Send>(
    hosts: &mut [Host],
    work: impl Fn(usize, &mut Host) -> T + Sync,
) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let spawn = |(nth, host)| scope.spawn(move || work(nth, host));
        let threads: Vec<_> = hosts.iter_mut().enumerate().map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn every_command_can_be_cancelled(transport: Transport, has_daemon: bool) {
    let flags = format!("--capacity {CAPACITY}G");
    let mut targets = [(); 2].map(|()| Target::start(transport, &flags));
    let url = targets[0].urls()[0].clone();
    let mut hosts = CASES.map(|_| Host::new(&targets, ""));
    for outage in [Outage::Dead, Outage::Frozen, Outage::Unreachable] {
        for_each_case(&mut hosts, |nth, host| {
            if !has_daemon || outage == Outage::Dead {
                host.start();
            }
            std::fs::write(host.path("in"), pattern(1, SIZE as usize)).unwrap();
            run_all(host, &format!("volume import it in --no-encrypt;{}", CASES[nth].before));
            if !has_daemon {
                host.kill();
            }
        });
        let signal = if outage == Outage::Frozen { Signal::INT } else { Signal::TERM };
        let logs = outage.during(&mut targets[0], || {
            for_each_case(&mut hosts, |nth, host| CASES[nth].cancel(host, &url, signal))
        });
        for_each_case(&mut hosts, |nth, host| CASES[nth].verify(host, &url, &logs[nth], outage));
    }
    let take_all = format!("volume create all --size {}G --no-encrypt", 2 * CAPACITY);
    eventually("every chunk to be free", || hosts[0].spawn(&take_all).status().success());
}

#[test]
fn every_command_can_be_cancelled_with_a_daemon() {
    every_command_can_be_cancelled(Transport::Falcon, true);
}

#[test]
fn every_command_can_be_cancelled_without_a_daemon() {
    every_command_can_be_cancelled(Transport::Tcp, false);
}

#[test]
fn so_can_an_upgrade_and_a_daemon_that_is_starting() {
    let mut targets = targets::<2>(Transport::Tcp);
    let (running, starting) = (Host::serve(&targets, ""), Host::new(&targets, ""));
    let (disk, flag) = (Disk::new(Transport::Tcp), targets[0].flag());
    running.run("volume create it --size 1M; volume attach it");
    Outage::Frozen.during(&mut targets[0], || {
        cancel(running.spawn("upgrade"), Signal::TERM);
        cancel(starting.with_config("serve"), Signal::TERM);
        cancel(disk.spawn_up(&flag), Signal::TERM);
    });
}

#[test]
fn so_can_forgetting_a_host() {
    let (etcd, mut targets) = (Etcd::start(1), targets::<1>(Transport::Tcp));
    let (mut a, b) = (join(&etcd, &targets, "a", 2), join(&etcd, &targets, "b", 60));
    let mut driver = attached(&a, "it");
    driver.write(0, &pattern(1, 4096));
    a.kill();
    wait_until_dead(&b, "a");
    Outage::Frozen.during(&mut targets[0], || {
        let mut forget = b.spawn("host forget a");
        forget.wait_for_handler();
        let log = cancel(forget, Signal::INT);
        assert!(log.contains("it was cancelled"), "{log}");
    });
    eventually("the host to be forgotten", || b.spawn("host forget a").status().success());
}
