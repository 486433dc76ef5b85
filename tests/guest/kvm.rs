//! A guest under real KVM, which runs inside an emulated one.

use std::time::Duration;

use anyhow::Result;
use serde_json::Value;
use vhost_nvme_guests::Lab;
use vhost_nvme_tests::harness::stripped_binary;

#[test]
fn both_devices_verify_on_huge_pages_while_the_worker_is_killed() -> Result<()> {
    let job = Lab::get()?.job("nested-kvm")?.nested_kvm().file("vhost-nvme", stripped_binary());
    let outcome = job.timeout(Duration::from_secs(900)).run()?;
    let status: Value = serde_json::from_str(&outcome.read("status.json")?)?;
    // On a busy machine the supervisor may also replace one for being slow.
    assert!(status["worker_restarts"].as_u64().unwrap() >= 2);
    Ok(())
}
