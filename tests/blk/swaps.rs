//! A socket's path that comes to lead to another volume, while a VMM keeps connecting to it.

use vhost_nvme_tests::harness::Host;
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::OUT;
use crate::vmm::Vmm;
use crate::{BLK, up};

#[test]
fn a_guest_is_kept_from_another_volume_and_carries_on_once_its_own_is_back() {
    let (host, data) = (Host::serve(&[], ""), pattern(1, 4096));
    let (socket, attach) = (host.socket("vm"), "--to vm --device blk");
    host.run("volume create old --size 1M; volume create new --size 1M");
    host.run(&format!("volume attach old {attach}"));
    let mut vmm = Vmm::connect(&socket);
    vmm.flush().unwrap();

    host.run(&format!("volume detach old; volume attach new {attach}"));
    let write = vmm.submit(0, OUT, 0, &data, 0);
    assert!(!vmm.is_taken_back(&socket));
    assert_same(&Vmm::connect(&socket).read(0, 4096), &[0; 4096]);

    host.run(&format!("volume detach new; volume attach old {attach}"));
    vmm.reconnect(&socket);
    vmm.finish(write).unwrap();
    assert_same(&vmm.read(0, 4096), &data);
}

#[test]
fn a_daemon_that_comes_back_with_another_volume_refuses_the_old_guest_and_says_why() {
    let mut disk = up("");
    disk.spawn("volume create other --size 64M").success();
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.flush().unwrap();
    disk.kill();
    disk.start(&format!("{BLK} --volume other"));
    assert!(!vmm.is_taken_back(&disk.socket()));
    disk.daemon().wait_for_log("its guest was using another volume");
}
