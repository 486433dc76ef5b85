//! SPDK's NVMe/TCP host on our target, and its vfio-user client on our device.
//!
//! `spdk_tgt` has no load that checks data. So it attaches our side as a block device and exports
//! that again, and the load comes from a daemon in front of it:
//!
//! ```text
//! test driver -> daemon -> SPDK's target -> SPDK's host -> our target or device
//! ```

use std::net::SocketAddr;

use serde_json::{Value, json};
use vhost_nvme_tests::harness::{Central, Disk, Target, Transport, spdk_loopback};
use vhost_nvme_tests::load::Load;

use super::Case;
use super::app::{App, SUBSYSTEM, merged};
use super::checks::{DigestWatch, NAMESPACE_BYTES, VOLUME, verify_load};

const HOST: &str = "nqn.2026-12.org.example:spdk-host";
const OUR_SUBSYSTEM: &str = "nqn.2026-12.org.example:ours";
/// SPDK's name for the controller that it attaches.
const CONTROLLER: &str = "ours";

pub const CASES: &[Case] = &[
    Case { name: "plain", run: plain },
    Case { name: "metadata", run: metadata },
    Case { name: "digests", run: digests },
    Case { name: "TLS with AES-128", run: |spdk| tls(spdk, "tls256") },
    Case { name: "TLS with AES-256", run: |spdk| tls(spdk, "tls384") },
    Case { name: "two-way DH-HMAC-CHAP", run: two_way_chap },
    Case { name: "discovery at the target", run: direct_discovery },
    Case { name: "discovery at the central controller", run: central_discovery },
    Case { name: "vfio-user", run: vfio_user },
];

fn our_target(spdk: &App, flags: &str) -> Target {
    let flags = format!("--capacity {NAMESPACE_BYTES} --nqn {OUR_SUBSYSTEM} {flags}");
    Target::start(Transport::Tcp, &spdk.keys.fill(&flags))
}

/// What SPDK's host needs in order to connect to `address`, which is on 127.0.0.1.
fn connection_to(address: &str) -> Value {
    let port = address.parse::<SocketAddr>().unwrap().port();
    merged(spdk_loopback(port), &json!({"name": CONTROLLER, "hostnqn": HOST}))
}

/// Attaches our target, with more parameters of `bdev_nvme_attach_controller`.
fn attach(spdk: &App, address: &str, more: &Value) -> Result<Value, Value> {
    let connection = merged(connection_to(address), &json!({"subnqn": OUR_SUBSYSTEM}));
    spdk.rpc.try_call("bdev_nvme_attach_controller", merged(connection, more))
}

/// Exports the one block device that SPDK has attached, and verifies a volume with `flags` on it.
fn verify_attached(spdk: &App, flags: &str) -> Load {
    let bdevs = spdk.rpc.call("bdev_get_bdevs", Value::Null);
    let [bdev] = &bdevs.as_array().unwrap()[..] else { panic!("not one block device: {bdevs}") };
    let namespace = json!({"nqn": SUBSYSTEM, "namespace": {"bdev_name": bdev["name"]}});
    spdk.rpc.call("nvmf_create_transport", json!({"trtype": "tcp"}));
    spdk.rpc.call("nvmf_create_subsystem", json!({"nqn": SUBSYSTEM, "allow_any_host": true}));
    spdk.rpc.call("nvmf_subsystem_add_ns", namespace);
    spdk.listen(SUBSYSTEM, false);

    let url = format!("tcp://{}/{SUBSYSTEM}", spdk.address());
    let mut disk = Disk::up(Transport::Tcp, &format!("{VOLUME} --target {url} {flags}"));
    let load = verify_load(&mut disk);
    disk.stop();
    spdk.rpc.call("nvmf_delete_subsystem", json!({"nqn": SUBSYSTEM}));
    load
}

fn detach(spdk: &App) {
    spdk.rpc.call("bdev_nvme_detach_controller", json!({"name": CONTROLLER}));
}

/// Attaches a target that has no metadata, verifies it and detaches it.
fn verify_target(spdk: &App, address: &str, more: &Value) {
    attach(spdk, address, more).expect("SPDK could not attach the target");
    verify_attached(spdk, "--no-protect");
    detach(spdk);
}

fn plain(spdk: &App) {
    let target = our_target(spdk, "--metadata 0");
    verify_target(spdk, target.address(), &Value::Null);
}

/// The volume is protected, so its reads fail unless their metadata passes through intact.
fn metadata(spdk: &App) {
    let target = our_target(spdk, "--metadata 16");
    attach(spdk, target.address(), &Value::Null).expect("SPDK could not attach the target");
    verify_attached(spdk, "");
    detach(spdk);
}

fn digests(spdk: &App) {
    let target = our_target(spdk, "--metadata 0");
    let watch = DigestWatch::start(target.address());
    verify_target(spdk, watch.proxy.address(), &json!({"hdgst": true, "ddgst": true}));
    watch.assert_both_granted();
}

/// The key's length decides the cipher suite.
fn tls(spdk: &App, key: &str) {
    let target = our_target(spdk, &format!("--metadata 0 --tls-key-file @{key}"));
    assert!(attach(spdk, target.address(), &Value::Null).is_err(), "plaintext was admitted");
    verify_target(spdk, target.address(), &json!({"psk": spdk.key(key)}));
}

fn two_way_chap(spdk: &App) {
    let keys = "--chap-key-file @host --chap-target-key-file @target";
    let target = our_target(spdk, &format!("--metadata 0 {keys}"));
    let wrong = json!({"dhchap_key": spdk.key("wrong")});
    assert!(attach(spdk, target.address(), &wrong).is_err(), "a wrong key was admitted");
    let right = json!({"dhchap_key": spdk.key("host"), "dhchap_ctrlr_key": spdk.key("target")});
    verify_target(spdk, target.address(), &right);
}

/// Has SPDK attach what the discovery controller at `address` lists, and verifies that.
fn verify_discovered(spdk: &App, address: &str) {
    let discovery = merged(connection_to(address), &json!({"wait_for_attach": true}));
    spdk.rpc.call("bdev_nvme_start_discovery", discovery);
    verify_attached(spdk, "--no-protect");
    spdk.rpc.call("bdev_nvme_stop_discovery", json!({"name": CONTROLLER}));
}

fn direct_discovery(spdk: &App) {
    let target = our_target(spdk, "--metadata 0");
    verify_discovered(spdk, target.address());
}

fn central_discovery(spdk: &App) {
    let central = Central::start("--open");
    let target = our_target(spdk, &format!("--metadata 0 --register {}", central.address));
    central.wait_for(&[target.address()]);
    verify_discovered(spdk, &central.address);
}

fn vfio_user(spdk: &App) {
    let device = Disk::up(Transport::Tcp, &format!("--size {NAMESPACE_BYTES} --poll"));
    // SPDK is given a folder, and connects to the socket of this name in it.
    std::os::unix::fs::symlink(device.socket(), device.dir().join("cntrl")).unwrap();
    let controller = json!({"name": CONTROLLER, "trtype": "vfiouser", "traddr": device.dir()});
    spdk.rpc.call("bdev_nvme_attach_controller", controller);
    let mut load = verify_attached(spdk, "--no-protect --no-encrypt");
    detach(spdk);

    // The volume in front was the start of the device, unencrypted. So a driver that is not SPDK's
    // must find the same data there.
    device.wait_for_no_vmm();
    load.verify(&mut device.connect());
}
