//! The daemon outlives resets, reboots and VMMs.

use anyhow::Result;
use vhost_nvme_guests::Lab;
use vhost_nvme_tests::harness::Disk;

use crate::{job, no_complaints, on_both_transports};

fn resets_under_load(disk: &Disk) -> Result<()> {
    let outcome = job("resets", disk)?.allow_reboot().run()?;
    let log = outcome.read("dmesg")?;
    assert_eq!(log.matches("Linux version").count(), 2, "two boots");
    // The driver reports its queues whenever it brings the controller up: at both boots, after
    // three controller resets and two function resets, and when it is loaded again.
    let bring_ups =
        log.lines().filter(|line| line.contains("nvme0") && line.contains("poll queues"));
    assert_eq!(bring_ups.count(), 8);
    no_complaints(&outcome)
}

guest_test! {
    fn resets_and_a_reboot_work_under_load(transport) {
        resets_under_load(&Disk::up(transport, "--size 4G --workers 2"))
    }
}

#[test]
fn resets_and_a_reboot_work_under_load_with_poll() -> Result<()> {
    let (_targets, disk) = on_both_transports(4096, "--poll");
    resets_under_load(&disk)
}

#[test]
fn with_its_targets_frozen_a_guest_can_abort_and_reset_and_then_carries_on() -> Result<()> {
    let (mut targets, disk) = on_both_transports(4096, "");
    let mut guest = job("frozen-targets", &disk)?.start()?;
    guest.wait_for("loaded")?;
    targets.iter_mut().for_each(|target| target.process().freeze());
    guest.signal("frozen")?;
    guest.wait_for("reset")?;
    // The daemon gives a connection up too, when its keep-alive goes unanswered.
    disk.daemon().wait_for_log("did not answer");
    targets.iter_mut().for_each(|target| target.process().thaw());
    let log = guest.finish()?.success()?.read("dmesg")?;
    assert!(!log.contains("I/O error"), "{log}");
    Ok(())
}

guest_test! {
    fn a_killed_vmm_is_replaced(transport) {
        let disk = Disk::up(transport, "--size 4G");
        let mut guest = job("write-until-killed", &disk)?.start()?;
        guest.wait_for("busy")?;
        guest.kill();
        disk.wait_for_no_vmm();
        let check = "source common.sh; nvme_up; keepsake check; start_load; stop_load";
        no_complaints(&Lab::get()?.script(check).nvme(disk.socket()).run()?)
    }
}

guest_test! {
    fn unshared_guest_memory_gets_a_clear_message(transport) {
        let disk = Disk::up(transport, "--size 64M --memory");
        let job = Lab::get()?.script("nvme_up").nvme(disk.socket());
        let mut guest = job.unshared_memory().start()?;
        guest.wait_until("the daemon's complaint", || disk.daemon().log().contains("not shared"))?;
        guest.kill();
        disk.wait_for_no_vmm();
        assert_eq!(disk.connect().read(0, 1), [0; 4096]);
        Ok(())
    }
}
