//! nvme-cli, and the kernel's own handling of protection information.

use serde_json::Value;
use vhost_nvme_tests::driver::spec::{cns, controller};
use vhost_nvme_tests::harness::Disk;

use crate::{job, no_complaints};

/// nvme-cli prints 128-bit counters as numbers or as strings, depending on its version.
fn number(value: &Value) -> u64 {
    let parsed = value.as_u64().or_else(|| value.as_str()?.parse().ok());
    parsed.unwrap_or_else(|| panic!("{value} is no number"))
}

guest_test! {
    fn nvme_cli_reads_the_logs_and_formats_with_protection(transport) {
        let disk = Disk::up(transport, "--size 4G");
        let id = disk.connect().identify(cns::CONTROLLER, 0);
        let outcome = job("nvme-cli", &disk)?.run()?;
        let page = |name: &str| -> anyhow::Result<Value> {
            Ok(serde_json::from_str(&outcome.read(&format!("{name}.json"))?)?)
        };

        let identity = page("id-ctrl")?;
        assert_eq!(identity["sn"].as_str().map(str::trim), Some(controller::SN.text(&id)));
        assert_eq!(identity["ver"], 0x0001_0400);
        assert_eq!(page("id-ns")?["nsze"], 1 << 20);
        let wwid = outcome.read("wwid")?;
        assert!(wwid.starts_with("uuid.") || wwid.starts_with("eui."), "{wwid}");

        // The job has written 8 MiB, 64 KiB at a time, and verified one block past the end.
        let smart = page("smart-log")?;
        assert_eq!(number(&smart["data_units_written"]), (8u64 << 20).div_ceil(512_000));
        assert!((32..=128).contains(&number(&smart["host_write_commands"])), "{smart}");
        assert_eq!(number(&smart["media_errors"]), 0);
        let newest = &page("error-log")?["errors"][0];
        assert_eq!(number(&newest["lba"]), 1 << 40);
        assert_eq!(number(&newest["error_count"]), 1, "the kernel's own commands all succeed");
        assert_eq!(number(&smart["num_err_log_entries"]), 1);
        no_complaints(&outcome)
    }
}
