//! Identify, features and namespaces.

use vhost_nvme_tests::driver::spec::feature::*;
use vhost_nvme_tests::driver::spec::{
    ALL_NAMESPACES, PAGE, Status, cns, controller, namespace, nvm,
};
use vhost_nvme_tests::driver::{Command, Doorbells, Driver};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, BYTES, connected, disk};

#[test]
fn identify_controller_offers_what_the_controller_does() {
    let (_disk, mut driver) = connected("");
    let id = driver.identify(cns::CONTROLLER, 0);
    for field in [controller::SN, controller::MN, controller::FR] {
        assert!(!field.text(&id).is_empty());
        assert!(field.bytes(&id).iter().all(|byte| (0x20..0x7f).contains(byte)), "{field:?}");
    }
    assert!(controller::SUBNQN.text(&id).starts_with("nqn."));
    assert_eq!(controller::VER.of(&id), 0x0001_0400);
    assert_eq!(controller::TYPE.of(&id), 1, "an I/O controller");
    assert_eq!(PAGE << controller::MDTS.of(&id), 256 << 10);
    assert_eq!([controller::SQES.of(&id), controller::CQES.of(&id)], [0x66, 0x44]);
    assert_eq!(controller::OACS.of(&id), 1 << 8 | 1 << 1, "Doorbell Buffer Config and Format NVM");
    let commands = 1 | 1 << 2 | 1 << 3 | 1 << 7;
    assert_eq!(controller::ONCS.of(&id) & commands, commands, "Compare, DSM, Write Zeroes, Verify");
    assert_eq!(controller::FNA.of(&id), 1 << 2, "cryptographic erase, of one namespace at a time");
    assert_eq!(controller::VWC.of(&id) & 1, 1);
    assert_ne!(controller::SGLS.of(&id) & 3, 0);
    assert!(controller::CCTEMP.of(&id) >= controller::WCTEMP.of(&id));
    assert_ne!(controller::WCTEMP.of(&id), 0);
}

#[test]
fn identify_namespace_gives_the_size_and_formats() {
    for shift in [9, 12] {
        let (_disk, mut driver) = connected(&format!("--block-size {}", 1 << shift));
        let id = driver.identify(cns::NAMESPACE, 1);
        assert_eq!(namespace::NSZE.of(&id), BYTES >> shift);
        assert_eq!(namespace::NCAP.of(&id), BYTES >> shift);
        assert!(namespace::NUSE.of(&id) <= BYTES >> shift);
        assert_eq!([namespace::NLBAF.of(&id), namespace::FLBAS.of(&id)], [1, 0]);
        assert_eq!([namespace::LBAF0_MS.of(&id), namespace::LBAF0_LBADS.of(&id)], [0, shift]);
        assert_eq!([namespace::LBAF1_MS.of(&id), namespace::LBAF1_LBADS.of(&id)], [8, shift]);
        assert_eq!(namespace::MC.of(&id), 3, "separate and extended metadata");
        assert_eq!([namespace::DPC.of(&id) & 7, namespace::DPS.of(&id)], [7, 0]);
        assert_eq!(namespace::DLFEAT.of(&id) & 7, 1, "deallocated blocks read as zeros");
    }
}

#[test]
fn identify_refuses_what_does_not_exist() {
    let (_disk, mut driver) = connected("");
    let most = controller::NN.of(&driver.identify(cns::CONTROLLER, 0)) as u32;
    for (cns, nsid, status) in [
        (0x7f, 0, Status::INVALID_FIELD),
        (cns::NAMESPACE, 0, Status::INVALID_NAMESPACE),
        (cns::NAMESPACE, most + 1, Status::INVALID_NAMESPACE),
        (cns::DESCRIPTORS, most + 1, Status::INVALID_NAMESPACE),
        (cns::ACTIVE_NAMESPACES, ALL_NAMESPACES, Status::INVALID_NAMESPACE),
        (cns::ACTIVE_NAMESPACES, ALL_NAMESPACES - 1, Status::INVALID_NAMESPACE),
    ] {
        let answer = driver.receive(0, Command::identify(cns, nsid), PAGE);
        assert_eq!(answer.err(), Some(status), "CNS {cns}, NSID {nsid}");
    }
    if most > 1 {
        assert_same(&driver.identify(cns::NAMESPACE, most), &[0; PAGE]);
    }
}

/// The serial number, the subsystem's name, and the identifiers of namespace `nsid`.
fn identifiers(driver: &mut Driver, nsid: u32) -> [Vec<u8>; 3] {
    let id = driver.identify(cns::CONTROLLER, 0);
    let [serial, name] =
        [controller::SN, controller::SUBNQN].map(|field| field.bytes(&id).to_vec());
    [serial, name, driver.identify(cns::DESCRIPTORS, nsid)]
}

#[test]
fn identifiers_survive_restarts_and_differ_between_disks() {
    let (mut disk, mut driver) = connected("");
    let first = identifiers(&mut driver, 1);
    let id = driver.identify(cns::NAMESPACE, 1);
    let mut descriptors = &first[2][..];
    assert_ne!(descriptors[0], 0, "there is an identifier");
    while let [kind @ 1..=255, length, _, _, rest @ ..] = descriptors {
        let (value, rest) = rest.split_at((*length).into());
        match kind {
            1 => assert_eq!(value, namespace::EUI64.bytes(&id)),
            2 => assert_eq!(value, namespace::NGUID.bytes(&id)),
            _ => assert_eq!((kind, value.len()), (&3, 16), "a UUID"),
        }
        assert!(value.iter().any(|byte| *byte != 0));
        descriptors = rest;
    }

    disk.restart();
    assert_eq!(identifiers(&mut disk.connect(), 1), first);
    disk.kill();
    disk.start("");
    assert_eq!(identifiers(&mut disk.connect(), 1), first);

    let (_other, mut driver) = connected("");
    for (other, first) in identifiers(&mut driver, 1).iter().zip(&first) {
        assert_ne!(other, first);
    }
}

#[test]
fn each_volume_is_a_namespace_of_its_own() {
    let mut disk = disk("");
    disk.stop();
    disk.spawn("volume create second --size 16M").success();
    disk.spawn("volume create third --size 24M").success();
    let listing = disk.spawn("volume list").success();
    assert!(["disk", "second", "third"].iter().all(|name| listing.contains(name)), "{listing}");
    disk.start("");
    let mut driver = disk.connect();

    let mut active = |after| {
        let list = driver.identify(cns::ACTIVE_NAMESPACES, after);
        let ids = list.as_chunks().0.iter().map(|id| u32::from_le_bytes(*id));
        ids.take_while(|id| *id != 0).collect::<Vec<_>>()
    };
    assert_eq!([active(0), active(1), active(3)], [vec![1, 2, 3], vec![2, 3], vec![]]);

    let data = |nsid: u32| pattern(nsid.into(), 32 * BLOCK);
    for nsid in 1..=3 {
        driver.send(1, Command::blocks(nvm::WRITE, 5, 32).nsid(nsid), &data(nsid)).ok();
    }
    driver.io(Command::flush().nsid(ALL_NAMESPACES)).ok();
    let mut seen = Vec::new();
    for (nsid, mebibytes) in [(1, 64), (2, 16), (3, 24)] {
        let blocks = namespace::NSZE.of(&driver.identify(cns::NAMESPACE, nsid));
        assert_eq!(blocks * BLOCK as u64, mebibytes << 20);
        let read = |lba| Command::blocks(nvm::READ, lba, 32).nsid(nsid);
        assert_same(&driver.receive(1, read(5), 32 * BLOCK).unwrap(), &data(nsid));
        assert_eq!(driver.receive(1, read(blocks - 31), 32 * BLOCK), Err(Status::LBA_OUT_OF_RANGE));
        let descriptors = driver.identify(cns::DESCRIPTORS, nsid);
        assert!(!seen.contains(&descriptors));
        seen.push(descriptors);
    }
}

#[test]
fn mandatory_features_keep_their_values_until_a_reset() {
    let (_disk, mut driver) = connected("");
    // The feature, the dword 11 that selects it when reading, and a value other than the default.
    let features = [
        (ARBITRATION, 0, 0x0302_0102),
        (TEMPERATURE_THRESHOLD, 0, 400),
        (TEMPERATURE_THRESHOLD, 1 << 20, 1 << 20 | 200),
        (ERROR_RECOVERY, 0, 50),
        (VOLATILE_WRITE_CACHE, 0, 0),
        (INTERRUPT_COALESCING, 0, 0x0103),
        (INTERRUPT_VECTOR, 1, 1 << 16 | 1),
        (WRITE_ATOMICITY, 0, 1),
        (ASYNC_EVENTS, 0, 0b10),
    ];
    let nsid = |feature| u32::from(feature == ERROR_RECOVERY);
    let read_all = |driver: &mut Driver| {
        features.map(|(feature, selector, _)| {
            let get = Command::get_feature(feature).nsid(nsid(feature)).or(11, selector);
            driver.admin(get).ok() | selector
        })
    };
    let defaults = read_all(&mut driver);
    for ((feature, _, value), default) in features.into_iter().zip(defaults) {
        assert_ne!(value, default, "feature {feature}");
        driver.admin(Command::set_feature(feature, value).nsid(nsid(feature))).ok();
    }
    assert_eq!(read_all(&mut driver), features.map(|(_, _, value)| value));
    driver.admin(Command::set_feature(POWER_MANAGEMENT, 0)).ok();
    assert_eq!(driver.admin(Command::get_feature(POWER_MANAGEMENT)).ok(), 0);

    driver.disable();
    driver.bring_up();
    assert_eq!(read_all(&mut driver), defaults);
}

#[test]
fn bad_features_are_refused() {
    let (_disk, mut driver) = connected("");
    for (command, status) in [
        (Command::get_feature(0), Status::INVALID_FIELD),
        (Command::get_feature(0x70), Status::INVALID_FIELD),
        (Command::set_feature(0x70, 0), Status::INVALID_FIELD),
        (Command::set_feature(POWER_MANAGEMENT, 31), Status::INVALID_FIELD),
        (Command::set_feature(INTERRUPT_VECTOR, 65), Status::INVALID_FIELD),
        (Command::set_feature(TEMPERATURE_THRESHOLD, 3 << 20), Status::INVALID_FIELD),
        (Command::set_feature(ARBITRATION, 1).or(10, 1 << 31), Status::FEATURE_NOT_SAVEABLE),
        (Command::set_feature(NUMBER_OF_QUEUES, 0), Status::COMMAND_SEQUENCE_ERROR),
    ] {
        assert_eq!(driver.admin(command).status, status, "{command:x?}");
    }
}

#[test]
fn at_most_64_queue_pairs_are_granted() {
    let disk = disk("");
    let mut driver = Driver::attach(&disk.socket(), Doorbells::Trapped);
    driver.enable();
    let ask = |count: u32| Command::set_feature(NUMBER_OF_QUEUES, count << 16 | count);
    assert_eq!(driver.admin(ask(0xffff)).status, Status::INVALID_FIELD);
    assert_eq!(driver.admin(ask(999)).ok(), 63 << 16 | 63);
    assert_eq!(driver.admin(Command::get_feature(NUMBER_OF_QUEUES)).ok(), 63 << 16 | 63);
}
