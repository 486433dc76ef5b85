//! What other makers' discovery controllers do, and ours does not.

use vhost_nvme_tests::discovery::{Host, SUBSYSTEMS, subsystem};
use vhost_nvme_tests::harness::{
    Central, Disk, Fate, Keys, Pdu, Proxy, Target, Transport, eventually,
};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, SIZE};

// The TSC field of an entry's TREQ.
const TLS_REQUIRED: u8 = 1;
const TLS_NOT_REQUIRED: u8 = 2;

/// Makes a target's controller like Ceph's: it has no DCTYPE, and hangs up on any log but 70h.
fn as_ceph(pdu: &mut Pdu) -> Fate {
    const GET_LOG_PAGE: u8 = 2;
    const DCTYPE: usize = 1806;
    if pdu.kind() == Pdu::C2H_DATA && pdu.data().len() == 4096 {
        pdu.data()[DCTYPE] = 0;
    }
    let asks_for_log = pdu.kind() == Pdu::CAPSULE_CMD && pdu.bytes[8] == GET_LOG_PAGE;
    if asks_for_log && pdu.bytes[48] != SUBSYSTEMS { Fate::Strand } else { Fate::Pass }
}

#[test]
fn a_controller_that_has_only_the_discovery_log_is_asked_for_no_other() {
    let target = Target::start(Transport::Tcp, "--capacity 4G");
    let ceph = Proxy::start(target.address());
    ceph.meddle(as_ceph);
    let disk = Disk::up(Transport::Tcp, &format!("{SIZE} --discovery {}", ceph.address()));
    let mut driver = disk.connect();
    driver.write_durably(0, &pattern(1, BLOCK));
    assert_same(&driver.read(0, 1), &pattern(1, BLOCK));
}

/// An entry that offers TLS 1.3.
fn offering_tls(address: &str, treq: u8) -> Vec<u8> {
    let mut entry = subsystem("nqn.a", address, 1);
    (entry[3], entry[768]) = (treq, 2);
    entry
}

/// The target has no TLS, which is how one looks whose handshakes an attacker breaks.
#[test]
fn a_host_with_tls_permitted_does_not_fall_back_where_the_entry_requires_tls() {
    let (keys, mut central) = (Keys::default(), Central::start("--open"));
    let target = Target::start(Transport::Tcp, "--capacity 4G --nqn nqn.a");
    let mut array = Host::connect(&central.address, "nqn.array");
    let tls = keys.fill("--tls permitted --tls-key-file @tls");
    let flags = format!("{SIZE} --discovery {} {tls}", central.address);
    let mut disk = Disk::new(Transport::Tcp);

    array.manage(0, &[offering_tls(target.address(), TLS_REQUIRED)]).unwrap();
    let refusal = disk.spawn_up(&flags).refusal();
    assert!(refusal.contains("TLS failed"), "{refusal}");

    array.manage(0, &[offering_tls(target.address(), TLS_NOT_REQUIRED)]).unwrap();
    disk.start(&flags);
    disk.connect().write_durably(0, &pattern(1, BLOCK));

    // The requirement outlasts the daemon and the controller.
    array.manage(0, &[offering_tls(target.address(), TLS_REQUIRED)]).unwrap();
    eventually("the requirement to be kept", || {
        std::fs::read_to_string(disk.dir().join("discovery.json")).unwrap().contains("tls_required")
    });
    central.kill();
    disk.restart();
    disk.daemon().wait_for_log("TLS failed");
}

#[test]
fn a_referral_that_requires_tls_is_not_followed_without() {
    let (keys, central) = (Keys::default(), Central::start("--open"));
    let target = Target::start(Transport::Tcp, "--capacity 4G");
    let mut referral = offering_tls(target.address(), TLS_REQUIRED);
    referral[2] = 1; // SUBTYPE
    let mut array = Host::connect(&central.address, "nqn.array");
    array.manage(0, &[referral]).unwrap();
    let tls = keys.fill("--tls permitted --tls-key-file @tls");
    let flags = format!("{SIZE} --discovery {} {tls}", central.address);
    let refusal = Disk::new(Transport::Tcp).spawn_up(&flags).refusal();
    assert!(refusal.contains("no target that is running"), "{refusal}");
}
