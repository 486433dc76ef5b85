//! A guest's own namespaces. The guest tests do the same with nvme-cli.

use vhost_nvme_tests::driver::spec::{ALL_NAMESPACES, Status, cns, controller, namespace};
use vhost_nvme_tests::driver::{Command, Completion, Driver};
use vhost_nvme_tests::harness::Host;
use vhost_nvme_tests::{assert_same, pattern};

use super::{active, attached, listed, read_block, write_block};
use crate::BLOCK;

const MANAGEMENT: u8 = 0x0d;
const ATTACHMENT: u8 = 0x15;
const ALLOCATED: u32 = 0x10;
const GIB: u64 = 1 << 18;

const DENIED: Status = Status(0x015);
const INSUFFICIENT_CAPACITY: Status = Status(0x115);

fn create(driver: &mut Driver, blocks: u64, edit: impl FnOnce(&mut [u8])) -> Completion {
    let mut data = [blocks, blocks].map(u64::to_le_bytes).concat();
    data.resize(4096, 0);
    edit(&mut data);
    driver.send(0, Command::new(MANAGEMENT), &data)
}

fn delete(driver: &mut Driver, nsid: u32) -> Status {
    driver.admin(Command::new(MANAGEMENT).nsid(nsid).or(10, 1)).status
}

fn attach(driver: &mut Driver, nsid: u32, detach: bool, controller: u8) -> Status {
    let list = [&[1, 0, controller][..], &[0; 4093]].concat();
    driver.send(0, Command::new(ATTACHMENT).nsid(nsid).or(10, detach.into()), &list).status
}

#[test]
fn a_guest_makes_namespaces_within_its_quota_and_touches_no_others() {
    let (mut host, data) = (Host::serve(&[], ""), pattern(1, BLOCK));
    let mut driver = attached(&host, "vm");
    assert_eq!(controller::OACS.of(&driver.identify(cns::CONTROLLER, 0)) & 8, 0);
    assert_eq!(create(&mut driver, GIB, |_| ()).status, Status::INVALID_OPCODE);

    host.run("device quota vm 4G");
    let capacities = |driver: &mut Driver| {
        let id = driver.identify(cns::CONTROLLER, 0);
        assert_eq!(controller::OACS.of(&id) & 8, 8);
        [280, 296].map(|at| u64::from_le_bytes(id[at..at + 8].try_into().unwrap()) >> 30)
    };
    assert_eq!(capacities(&mut driver), [6, 4]);
    assert_eq!(namespace::LBAF0_LBADS.of(&driver.identify(cns::NAMESPACE, ALL_NAMESPACES)), 12);
    assert_eq!(create(&mut driver, 3 * GIB, |_| ()).ok(), 2);
    assert_eq!(create(&mut driver, GIB + 1, |_| ()).status, INSUFFICIENT_CAPACITY);
    assert_eq!(create(&mut driver, u64::MAX, |_| ()).status, INSUFFICIENT_CAPACITY);
    assert_eq!(create(&mut driver, 0, |_| ()).status, Status::INVALID_FIELD);
    assert_eq!(create(&mut driver, 9, |data| data[26] = 5).status, Status::INVALID_FORMAT);
    assert_eq!(create(&mut driver, 9, |data| data[8] = 1).status, Status(0x11b));
    assert_eq!(create(&mut driver, 9, |data| (data[26], data[29]) = (1, 1)).ok(), 3);
    assert_eq!(capacities(&mut driver), [6, 0], "a namespace takes whole chunks");
    assert_eq!(namespace::DPS.of(&driver.identify(0x11, 3)), 1);
    assert_eq!((active(&mut driver), listed(&mut driver, ALLOCATED)), (vec![1], vec![1, 2, 3]));
    assert_same(&driver.identify(cns::NAMESPACE, 2), &[0; 4096]);

    assert_eq!([delete(&mut driver, 1), attach(&mut driver, 1, true, 0)], [DENIED; 2]);
    let steps = [(true, 0, 0x11a), (false, 7, 0x11c), (false, 0, 0), (false, 0, 0x118)];
    for (detach, controller, status) in steps {
        assert_eq!(attach(&mut driver, 2, detach, controller), Status(status));
    }
    assert_eq!([2, 3].map(|nsid| driver.identify(0x12, nsid)[0]), [1, 0]);
    assert_eq!(write_block(&mut driver, 2, &data), Status::SUCCESS);

    host.stop();
    host.start();
    let mut driver = host.connect("vm");
    assert_eq!((active(&mut driver), read_block(&mut driver, 2)), (vec![1, 2], Ok(data)));
    assert_eq!(delete(&mut driver, ALL_NAMESPACES), Status::SUCCESS);
    assert_eq!((listed(&mut driver, ALLOCATED), capacities(&mut driver)), (vec![1], [6, 4]));
    assert_eq!(host.json("volume list").as_array().unwrap().len(), 1);
}

#[test]
fn a_reset_drops_the_answer_but_not_the_work() {
    let host = Host::serve(&[], "");
    let mut driver = attached(&host, "vm");
    host.run("device quota vm 4G");
    let data = driver
        .memory()
        .place(&[&[GIB, GIB].map(u64::to_le_bytes).concat()[..], &[0; 4080]].concat());
    driver.submit(0, Command::new(MANAGEMENT).prp(data, 0));
    driver.smart();
    driver.disable();
    driver.bring_up();
    assert_eq!(create(&mut driver, GIB, |_| ()).ok(), 3);
}

#[test]
fn a_guest_that_has_deleted_a_namespace_gets_its_identifier_again() {
    let host = Host::serve(&[], "");
    let mut driver = attached(&host, "vm");
    host.run("device quota vm 4G");
    assert_eq!(create(&mut driver, GIB, |_| ()).ok(), 2);
    assert_eq!(attach(&mut driver, 2, false, 0), Status::SUCCESS);
    assert_eq!(delete(&mut driver, 2), Status::SUCCESS);
    host.run("volume detach vm");
    assert_eq!(create(&mut driver, GIB, |_| ()).ok(), 2, "1 is retired");
}
