//! How associations begin and end.

use vhost_nvme_remote::extension::FENCE;
use vhost_nvme_remote::target::{Config, Storage};
use vhost_nvme_spec::admin::Opcode as Admin;
use vhost_nvme_spec::fabrics::{self, Connect, ConnectData, Kind};
use vhost_nvme_spec::nvm::Opcode;
use vhost_nvme_spec::registers::Register;
use vhost_nvme_spec::{Status, padded};

use crate::host::{HOST, Rig, admin_command, blocks, config, connect, io, property, unwritten};

#[test]
fn a_bad_connect_is_told_which_field_is_wrong() {
    let rig = Rig::new(Config { allowed_hosts: vec![HOST.into()], ..config(Storage::Memory) });
    let (_admin, cntlid) = rig.admin(1, 0);
    let (new, joining) = (rig.connect_data(1, 0xffff), rig.connect_data(1, cntlid));
    let (bad, stranger) = (fabrics::INVALID_PARAMETERS, padded("nqn.other\n", 0));
    let mut queue = rig.dial().initialize(false, 0);
    for (command, data, expected) in [
        (connect(0), ConnectData { subnqn: stranger, ..new }, (bad, 0x1_0100)),
        (connect(0), ConnectData { hostnqn: [b'x'; 256], ..new }, (bad, 0x1_0200)),
        (connect(0), ConnectData { hostnqn: stranger, ..new }, (fabrics::INVALID_HOST, 0)),
        (Connect { recfmt: 1, ..connect(0) }, new, (fabrics::INCOMPATIBLE_FORMAT, 0)),
        (Connect { sqsize_z: 1024, ..connect(0) }, new, (bad, 44)),
        (connect(0), joining, (bad, 0x1_0010)),
        (connect(1), new, (bad, 0x1_0010)),
        (connect(1), rig.connect_data(2, cntlid), (bad, 0x1_0010)),
        (connect(65), joining, (bad, 42)),
    ] {
        assert_eq!(queue.connect(command, data).outcome(), expected);
    }
    assert_eq!(queue.read(0, 1).outcome().0, Status::COMMAND_SEQUENCE_ERROR);
    queue.connect(connect(64), joining).ok();
    let mut twin = rig.dial().initialize(false, 0);
    assert_eq!(twin.connect(connect(64), joining).outcome().0, Status::COMMAND_SEQUENCE_ERROR);
}

#[test]
fn a_fence_stops_a_write_that_is_on_its_way_and_spares_other_hosts() {
    Rig::each(|rig| {
        let ((mut old_admin, mut old), (_admin, mut stranger)) =
            (rig.associate(1), rig.associate(2));
        let late = old.capsule(io(Opcode::WRITE, 0, 1), &blocks(0, 1, 1), 0);
        old.send(&late[..4000]);
        let (mut admin, mut new) = rig.associate(1);
        admin.run(admin_command(FENCE, 0, 0), &[], 0).ok();
        old.send(&late[4000..]);
        assert!(old.receive().is_none() && old_admin.receive().is_none());
        assert!(new.read(0, 1).ok().data == unwritten(1));
        stranger.flush();
    });
}

#[test]
fn an_association_ends_with_its_admin_queue_or_its_keep_alive_timeout() {
    let rig = Rig::memory();
    let (admin, mut queue) = rig.associate(1);
    drop(admin);
    assert!(queue.receive().is_none());

    let (mut patient, _) = rig.admin(2, 3_600_000);
    let (mut admin, mut queue) = rig.associate(1);
    let one_millisecond =
        vhost_nvme_spec::Command { cdw11: 1, ..admin_command(Admin::SET_FEATURES, 0, 0xf) };
    admin.run(one_millisecond, &[], 0).ok();
    assert!(admin.receive().is_none() && queue.receive().is_none());
    patient.run(admin_command(Admin::KEEP_ALIVE, 0, 0), &[], 0).ok();
}

#[test]
fn a_shutdown_completes_and_a_reset_drops_the_io_queues() {
    Rig::each(|rig| {
        let (mut admin, mut queue) = rig.associate(1);
        queue.write(0, &blocks(0, 1, 1)).ok();
        for (configuration, status) in [(0x46_4001, 0b1001), (0, 0)] {
            admin.run(property(Kind::PROPERTY_SET, Register::CC, configuration), &[], 0).ok();
            let answer = admin.run(property(Kind::PROPERTY_GET, Register::CSTS, 0), &[], 0);
            assert_eq!(answer.outcome(), (Status::SUCCESS, status));
        }
        assert!(queue.receive().is_none());
        let keep_alive = admin_command(Admin::KEEP_ALIVE, 0, 0);
        assert_eq!(admin.status(keep_alive, &[], 0), Status::COMMAND_SEQUENCE_ERROR);
    });
}

#[test]
fn silent_connections_make_way_for_hosts() {
    // Both ends of each connection are in this process.
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let raised = rustix::process::Rlimit { current: limit.maximum, ..limit };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, raised).unwrap();
    let rig = Rig::memory();
    let (_admin, mut established) = rig.associate(1);
    let mut silent: Vec<_> = (0..520).map(|_| rig.dial()).collect();
    rig.associate(2).1.flush();
    established.flush();
    assert!(silent[0].receive().is_none());
}
