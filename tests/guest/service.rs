//! What an operator and a guest do to a running daemon.

use std::fs;

use anyhow::Result;
use vhost_nvme_guests::{Firmware, Lab};
use vhost_nvme_tests::harness::{Disk, Host, Target, Transport};

use crate::no_complaints;

#[test]
fn disks_grow_and_move_under_load_and_a_guests_own_namespace_boots_as_an_image() -> Result<()> {
    let start = |transport| Target::start(transport, "--capacity 32G --block-size 512");
    let targets = [Transport::Falcon, Transport::Tcp, Transport::Falcon].map(start);
    let host = Host::serve(&targets[..2], "");
    host.run(
        "volume create disk --size 1G; volume attach disk --to vm; device quota vm 2G;
         volume create other --size 1G; volume attach other --device blk",
    );
    let job = Lab::get()?.job("service")?.blk(host.socket("other")).nvme(host.socket("vm"));
    let mut guest = job.start()?;
    guest.wait_for("loaded")?;
    host.run("volume resize disk 8G; volume resize other 8G");
    host.run(&format!("target add {}; target drain 0", targets[2].urls()[0]));
    let [drained, _kept @ ..] = targets;
    drop(drained);
    guest.signal("drained")?;
    no_complaints(&guest.finish()?.success()?)?;

    let own = host.json("device list")[1]["volumes"][1].as_str().unwrap().to_owned();
    host.run(&format!("volume detach {own}; volume export {own} first.raw"));
    let [first, second] = ["first.raw", "second.raw"].map(|name| host.path(name));
    let disk = Disk::up(Transport::Falcon, &format!("--image {}", first.display()));
    disk.spawn(&format!("volume export disk {}", second.display())).success();
    assert!(fs::read(first)? == fs::read(second)?);
    let job = Lab::get()?.script("nvme_up; grep loader=systemd-boot /proc/cmdline");
    no_complaints(&job.nvme(disk.socket()).firmware(Firmware::Ovmf).run()?)
}
