//! Writers' epochs and owners' stamps, which keep old state from passing for new.

use tempfile::tempdir;
use uuid::Uuid;
use vhost_nvme_remote::extension::{self, ACCEPT_ROLLBACK, ALLOCATE, FENCE, GRANT, ROLLED_BACK};
use vhost_nvme_remote::target::Storage;
use vhost_nvme_spec::nvm::Opcode;
use vhost_nvme_spec::{Command, Status};

use crate::host::{Rig, admin_command, blocks, config, io};

const OWNER: Uuid = Uuid::from_u128(1);

fn allocate() -> Command {
    Command { cdw11: 1, ..extension::command(ALLOCATE, OWNER) }
}

fn fence(epoch: u32) -> Command {
    admin_command(FENCE, 0, epoch)
}

fn grant(epoch: u32) -> Command {
    Command { cdw10: epoch, ..extension::command(GRANT, OWNER) }
}

fn knowing(stamp: u32, command: Command) -> Command {
    Command { cdw2: stamp, cdw3: 1 << 31, ..command }
}

#[test]
fn a_writer_touches_only_chunks_that_were_granted_in_its_own_epoch() {
    Rig::each(|rig| {
        let (mut admin, mut queue) = rig.associate(1);
        for command in [allocate(), fence(5), grant(6)] {
            admin.run(command, &[], 0).ok();
        }
        queue.write(0, &blocks(0, 1, 1)).ok();
        drop((admin, queue));

        let (mut admin, mut earlier) = rig.associate(1);
        assert_eq!(admin.run(fence(4), &[], 0).outcome().0, Status::ACCESS_DENIED);
        assert_eq!(earlier.write(0, &blocks(0, 1, 2)).outcome().0, Status::ACCESS_DENIED);

        let (mut admin, mut later) = rig.associate(1);
        assert_eq!(admin.run(fence(7), &[], 0).outcome(), (Status::SUCCESS, 6));
        let (mut joining_admin, mut joining) = rig.associate(1);
        joining_admin.run(extension::command(GRANT, Uuid::nil()), &[], 0).ok();
        for queue in [&mut later, &mut joining] {
            assert_eq!(queue.read(0, 1).outcome().0, Status::ACCESS_DENIED);
        }
        admin.run(grant(7), &[], 0).ok();
        for queue in [&mut later, &mut joining] {
            assert!(queue.read(0, 1).ok().data == blocks(0, 1, 1));
        }
    });
}

#[test]
fn a_stamp_and_the_mark_of_a_rollback_outlive_a_kill() {
    let dir = tempdir().unwrap();
    let start = || Rig::new(config(Storage::Files(dir.path().into())));
    start().associate(1).0.run(allocate(), &[], 0).ok();
    for (known, answer) in [(0, 1), (1, 2), (1, 3), (9, 9), (0, 9)] {
        let rig = start();
        let granted = rig.associate(1).0.run(knowing(known, grant(1)), &[], 0).outcome();
        assert_eq!(granted, (Status::SUCCESS, answer));
    }
    let rig = start();
    let (mut admin, mut queue) = rig.associate(1);
    // A host of the previous release gives no stamp.
    admin.run(grant(2), &[], 0).ok();
    assert_eq!(queue.read(0, 1).outcome().0, ROLLED_BACK);
    assert_eq!(queue.status(io(Opcode::FLUSH, 0, 1), &[], 0), ROLLED_BACK);
    rig.associate(2).1.flush();

    admin.run(knowing(9, extension::command(ACCEPT_ROLLBACK, OWNER)), &[], 0).ok();
    queue.write(0, &blocks(0, 1, 1)).ok();
    queue.flush();
    assert_eq!(admin.run(knowing(9, grant(2)), &[], 0).outcome(), (Status::SUCCESS, 10));
}
