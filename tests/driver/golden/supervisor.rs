//! What passes between a supervisor and binaries of other releases. A supervisor outlives upgrades,
//! so a new worker must still speak as the old one did. A unit test beside the messages' types has
//! the JSON of each.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::cmsg_space;
use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
};
use serde_json::Value;
use vhost_nvme_tests::harness::{Host, PATIENCE, Process, binary};

use super::compare::assert_golden;
use super::mask;
use super::sample_catalog::stored_records;

struct Message {
    json: Value,
    descriptor: Option<OwnedFd>,
}

fn send(socket: impl AsFd, text: &str, descriptors: &[BorrowedFd<'_>]) {
    let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(descriptors));
    }
    sendmsg(socket, &[IoSlice::new(text.as_bytes())], &mut control, SendFlags::NOSIGNAL).unwrap();
}

fn receive(socket: &OwnedFd) -> Message {
    let mut bytes = [0; 4096];
    let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        recvmsg(socket, &mut [IoSliceMut::new(&mut bytes)], &mut control, RecvFlags::CMSG_CLOEXEC)
    });
    let json = serde_json::from_slice(&bytes[..received.unwrap().bytes]).unwrap();
    let descriptor = match control.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(mut descriptors)) => descriptors.next(),
        _ => None,
    };
    Message { json, descriptor }
}

/// Starts `serve` as a worker that has the other end of its channel in `channel`.
fn spawn_worker(host: &Host, channel: OwnedFd) -> Process {
    let mut command = Command::new(binary());
    command.args(["serve", "--config"]).arg(host.path("config.toml"));
    command.env("VHOST_NVME_WORKER", channel.as_raw_fd().to_string());
    // SAFETY: between fork and exec it makes one system call, and allocates nothing.
    unsafe { command.pre_exec(move || Ok(fcntl_setfd(&channel, FdFlags::empty())?)) };
    Process::spawn(&mut command)
}

/// Requires the wrapping key's file to hold the catalog's salt, and then a key of 32 bytes.
fn check_wrapping_key(host: &Host, file: &File) {
    assert_eq!(file.metadata().unwrap().len(), 16 + 32);
    let mut salt = [0; 16];
    file.read_exact_at(&mut salt, 0).unwrap();
    let records = stored_records(&host.path("dir/catalog.sqlite"));
    assert_eq!(records["keys"]["salt"], format!("{:032x}", u128::from_be_bytes(salt)));
}

/// The test plays the supervisor.
#[test]
fn the_messages_of_a_starting_worker_are_unchanged() {
    let mut host = Host::serve(&[], "");
    host.run("volume create disk --size 64M; volume attach disk");
    host.stop();

    let (channel, workers_end) =
        socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None).unwrap();
    set_socket_timeout(&channel, Timeout::Recv, Some(PATIENCE)).unwrap();
    let config = File::open(host.path("config.toml")).unwrap();
    send(&channel, r#"{"Keepsake":"config"}"#, &[config.as_fd()]);
    send(&channel, r#"{"Start":0}"#, &[]);
    let _worker = spawn_worker(&host, workers_end);

    // Several threads send, so the order and the repeats are not pinned.
    let mut lines = BTreeSet::new();
    let mut device_channels = Vec::new();
    loop {
        let Message { json, descriptor } = receive(&channel);
        let suffix = if descriptor.is_some() { " with a descriptor" } else { "" };
        lines.insert(format!("{json}{suffix}\n"));
        if json.get("Listen").is_some() {
            send(descriptor.as_ref().unwrap(), r#"{"Ok":null}"#, &[]);
            device_channels.push(descriptor);
        } else if json.get("Retain").is_some() {
            send(descriptor.unwrap(), "null", &[]);
        } else if json["Keep"] == "wrapping key" {
            check_wrapping_key(&host, &descriptor.unwrap().into());
        } else if json.get("Ready").is_some() {
            break;
        }
    }
    let text = String::from_iter(lines).replace(host.path("").to_str().unwrap(), "<home>/");
    assert_golden("worker-messages.txt", &mask::uuids(&text));
}

/// Sends the supervisor an upgrade request, which is one byte with the new binary's descriptor.
fn request_upgrade(host: &Host, descriptors: &[BorrowedFd<'_>]) -> String {
    let mut socket = UnixStream::connect(host.path("dir/supervisor.sock")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    send(&socket, "\0", descriptors);
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn the_upgrade_protocol_is_unchanged() {
    let version = Process::spawn(Command::new(binary()).arg("worker-version")).success();
    let mut host = Host::serve(&[], "");
    let success = request_upgrade(&host, &[File::open(binary()).unwrap().as_fd()]);
    let success = success.replace(&host.daemon().worker().unwrap().to_string(), "<worker's pid>");
    let failure = request_upgrade(&host, &[]);
    let text =
        format!("## worker-version\n{version}## success\n{success}\n## failure\n{failure}\n");
    assert_golden("upgrade.txt", &text);
}
