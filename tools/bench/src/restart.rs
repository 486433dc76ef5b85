//! How long a guest's I/O pauses when the worker is killed or upgraded.

use std::time::{Duration, Instant};

use vhost_nvme_tests::blk::vmm::Vmm;
use vhost_nvme_tests::driver::{Doorbells, Driver};
use vhost_nvme_tests::harness::{Disk, Target, Transport};

use crate::spread;

const KILLS: usize = 50;
const UPGRADES: usize = 5;

/// Something that reads a block from each target, and waits for it.
type Reader = Box<dyn FnMut()>;

fn nvme(disk: &Disk) -> Reader {
    let mut driver = Driver::connect_with(&disk.socket(), Doorbells::Shadow);
    Box::new(move || drop(driver.read(63, 2)))
}

fn blk(disk: &Disk) -> Reader {
    let mut vmm = Vmm::connect(&disk.socket());
    Box::new(move || drop(vmm.read(63 * 8, 8192)))
}

/// The longest that one read takes while `disturb` runs and for a little after, in milliseconds.
fn pause(read: &mut Reader, disturb: impl FnOnce() + Send) -> f64 {
    std::thread::scope(|scope| {
        let disturber = scope.spawn(|| {
            disturb();
            std::thread::sleep(Duration::from_millis(50));
        });
        let mut longest = Duration::ZERO;
        while !disturber.is_finished() {
            let start = Instant::now();
            read();
            longest = longest.max(start.elapsed());
            std::thread::sleep(Duration::from_millis(1));
        }
        longest.as_secs_f64() * 1e3
    })
}

pub fn run() {
    println!(
        "\nThe pause of a guest that reads every millisecond, in ms: median (lowest to highest)\n"
    );
    println!("| Device | Targets | {KILLS} kills | {UPGRADES} upgrades |\n|---|---|--:|--:|");
    for (device, connect) in [("nvme", nvme as fn(&Disk) -> Reader), ("blk", blk)] {
        for (name, remote) in [
            ("Falcon", Some(Transport::Falcon)),
            ("NVMe/TCP", Some(Transport::Tcp)),
            ("its own", None),
        ] {
            let targets: Vec<_> = remote
                .into_iter()
                .flat_map(|it| [it; 2])
                .map(|it| Target::start(it, "--capacity 4G"))
                .collect();
            let flags: Vec<_> = targets.iter().map(Target::flag).collect();
            let disk = Disk::up(
                Transport::Falcon,
                &format!("--size 1G --device {device} {}", flags.join(" ")),
            );
            let mut read = connect(&disk);
            let kills = [(); KILLS].map(|()| pause(&mut read, || disk.daemon().kill_worker()));
            let upgrades =
                [(); UPGRADES].map(|()| pause(&mut read, || drop(disk.spawn("upgrade").success())));
            println!(
                "| {device} | {name} | {} | {} |",
                spread(kills.into_iter(), 0),
                spread(upgrades.into_iter(), 0)
            );
        }
    }
}
