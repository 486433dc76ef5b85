//! Adding targets, and moving chunks off them.

use std::sync::mpsc;

use vhost_nvme_tests::driver::spec::Status;
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::harness::{Damage, Fate, Host, Proxy, Target, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, exported, image, targets};
use crate::BLOCK;
use crate::load::Load;
use crate::tcp::foreign::path_to;

fn holders(host: &Host, volume: &str) -> Vec<u64> {
    let shown = host.json(&format!("volume show {volume}"));
    let runs = shown["chunks"].as_array().unwrap().iter();
    let mut targets: Vec<_> = runs.map(|run| run["target"].as_u64().unwrap()).collect();
    targets.sort_unstable();
    targets
}

fn add_behind_proxy(host: &Host, target: &Target) -> Proxy {
    let path = Proxy::start(target.address());
    host.run(&format!("target add {}", target.urls()[0].replace(target.address(), path.address())));
    path
}

/// Runs a command, with a verified load and some deallocations until it has ended.
fn under_load(host: &Host, args: &str, driver: &mut Driver, load: &mut Load) {
    let mut command = host.spawn(args);
    for round in 0.. {
        load.run(driver, 40);
        let lba = 15_000 + round % 8 * 100;
        driver.write(lba, &pattern(round, 100 * BLOCK));
        driver.deallocate(&[(lba + 1, 98)]).ok();
        if command.has_ended() {
            break;
        }
    }
    command.success();
    load.verify(driver);
    (0..8).for_each(|nth| assert_same(&driver.read(15_001 + nth * 100, 98), &[0; 98 * BLOCK]));
}

fn a_target_is_drained_under_load_and_can_then_be_destroyed(transport: Transport) {
    let mut targets = targets::<3>(transport);
    let (mut host, still) = (Host::serve(&targets[..2], ""), pattern(1, 24 << 20));
    let mut driver = attached(&host, "busy");
    driver.write(8192, &still);
    let idle = image(&host, "idle.raw", 2);
    host.run(&format!("volume import idle idle.raw; target add {}", targets[2].urls()[0]));
    let mut load = Load::new(&driver, 1, 32);
    under_load(&host, &format!("target drain {}", targets[0].urls()[0]), &mut driver, &mut load);
    assert_eq!([holders(&host, "busy"), holders(&host, "idle")], [[1, 2]; 2]);
    assert!(targets[2].stored().allocated_bytes() < 64 << 20, "what was unwritten stays so");
    targets[0].kill();
    driver.io(Command::flush()).ok();

    host.kill();
    host.start();
    let mut driver = host.connect("busy");
    load.verify(&mut driver);
    assert_same(&driver.read(8192, still.len() / BLOCK), &still);
    assert_same(&exported(&host, "idle"), &idle);
    assert_eq!(host.json("target list").as_array().unwrap().len(), 2);
}

on_both_transports!(a_target_is_drained_under_load_and_can_then_be_destroyed);

#[test]
fn chunks_move_to_another_makers_target_whose_freed_ones_come_back_empty() {
    let [ours, theirs] =
        [(); 2].map(|()| Target::start(Transport::Tcp, "--capacity 1G --metadata 0"));
    let (host, path) = (Host::serve(std::slice::from_ref(&ours), ""), path_to(&theirs));
    let create = "volume create plain --size 64M --no-protect --no-encrypt; volume attach plain";
    host.run(create);
    host.refuses("target drain 0", "nowhere to go");
    host.run(&format!("target add {}", theirs.urls()[0].replace(theirs.address(), path.address())));
    let mut driver = host.connect("plain");
    let mut load = Load::new(&driver, 1, 8);
    under_load(&host, "target drain 0", &mut driver, &mut load);
    assert_eq!(holders(&host, "plain"), [1]);

    host.run(&format!("volume detach plain; volume delete plain --yes; {create} --to next"));
    assert_same(&host.connect("next").read(0, 1024), &vec![0; 1024 * BLOCK]);
}

#[test]
fn a_damaged_block_stops_a_drain_unless_it_may_stay_damaged() {
    let targets = targets::<2>(Transport::Tcp);
    let (host, data) = (Host::serve(&targets[..1], ""), pattern(1, 8 * BLOCK));
    let mut driver = attached(&host, "disk");
    driver.write_durably(0, &data);
    let place = targets[0].stored().locate(|| driver.write_durably(3, &pattern(2, BLOCK)));
    place.damage(Damage::FlipBit);
    host.run(&format!("target add {}", targets[1].urls()[0]));
    host.refuses("target drain 0", "--lose-damaged");
    assert_eq!(holders(&host, "disk"), [0]);
    host.run("target drain 0 --lose-damaged");
    assert_eq!(holders(&host, "disk"), [1]);
    assert_eq!(driver.try_read(3, 1), Err(Status::UNRECOVERED_READ_ERROR));
    assert_same(&driver.read(0, 3), &data[..3 * BLOCK]);
    assert_same(&driver.read(4, 4), &data[4 * BLOCK..]);
}

#[test]
fn a_destination_that_fills_up_costs_the_guest_nothing() {
    let old = Target::start(Transport::Tcp, "--capacity 4G");
    let small = Target::start_on_small_file_system(Transport::Tcp, "--capacity 4G", 16 << 20);
    let (host, still) = (Host::serve(std::slice::from_ref(&old), ""), pattern(1, 32 << 20));
    let mut driver = attached(&host, "disk");
    driver.write(8192, &still);
    host.run(&format!("target add {}", small.urls()[0]));
    let (mut drain, mut load) = (host.spawn("target drain 0"), Load::new(&driver, 1, 16));
    while !drain.has_ended() {
        load.run(&mut driver, 40);
    }
    assert!(drain.refusal().contains("the drain has stalled"));
    host.run("target drain 0 --cancel");
    load.verify(&mut driver);
    assert_same(&driver.read(8192, still.len() / BLOCK), &still);
    eventually("the new chunk to be freed", || host.json("target list")[1]["allocated"] == 0);
}

#[test]
fn a_daemon_killed_in_a_move_takes_it_up_again_unaided() {
    let targets = targets::<2>(Transport::Tcp);
    let (mut host, data) = (Host::serve(&targets[..1], ""), pattern(1, 8 << 20));
    attached(&host, "disk").write_durably(0, &data);
    let path = add_behind_proxy(&host, &targets[1]);
    let mut writes = 0;
    let seen = path.record(move |pdu| {
        writes += u32::from(pdu.is_io(1));
        if writes > 12 { Fate::Strand } else { Fate::Pass }
    });
    let drain = host.spawn("target drain 0");
    eventually("part of the copy", || {
        seen.lock().unwrap().iter().filter(|it| it.is_io(1)).count() > 12
    });
    host.kill();
    assert!(drain.refusal().contains("the daemon has gone away"));
    path.meddle(|_| Fate::Pass);
    path.mend();
    host.start();
    host.daemon().wait_for_log("target 0 is drained");
    assert_same(&host.connect("disk").read(0, data.len() / BLOCK), &data);
    assert_eq!(host.json("target list")[0]["allocated"], 1 << 30);
}

#[test]
fn what_is_written_where_a_volume_grew_as_its_move_began_moves_too() {
    let targets = targets::<2>(Transport::Tcp);
    let (host, data) = (Host::serve(&targets[..1], ""), pattern(1, BLOCK));
    let mut driver = attached(&host, "disk");
    let path = add_behind_proxy(&host, &targets[1]);
    let ((arrive, arrived), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    path.meddle(move |_| {
        let _ = (arrive.send(()), released.recv());
        Fate::Pass
    });
    let drain = host.spawn("target drain 0");
    eventually("the move to look for space", || arrived.try_recv().is_ok());
    host.run("volume resize disk 128M");
    driver.write_durably(30_000, &data);
    drop(release);
    drain.success();
    assert_eq!(holders(&host, "disk"), [1]);
    assert_same(&driver.read(30_000, 1), &data);
}

#[test]
fn a_target_that_gets_the_number_of_a_removed_destination_gets_none_of_its_writes() {
    let targets = targets::<3>(Transport::Tcp);
    let (mut host, data) = (Host::serve(&targets[..1], ""), pattern(1, 1 << 20));
    let mut driver = attached(&host, "disk");
    driver.write_durably(0, &data);
    let dead = add_behind_proxy(&host, &targets[1]);
    let seen = dead.record(|pdu| if pdu.is_io(1) { Fate::Strand } else { Fate::Pass });
    let drain = host.spawn("target drain 0");
    eventually("the copy to begin", || seen.lock().unwrap().iter().any(|it| it.is_io(1)));
    host.run("target remove 1");
    host.daemon().wait_for_log("a move has lost its new chunks");
    host.run("target drain 0 --cancel");
    let path = Proxy::start(targets[2].address());
    let seen = path.record(|_| Fate::Pass);
    let url = targets[2].urls()[0].replace(targets[2].address(), path.address());
    host.run(&format!("target add {url}"));
    assert!(drain.refusal().contains("the drain has"));
    driver.write_durably(0, &data);
    assert!(!seen.lock().unwrap().iter().any(|it| it.is_io(1)));
    assert_same(&driver.read(0, 256), &data);
}
