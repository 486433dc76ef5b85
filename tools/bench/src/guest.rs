//! fio inside a guest that has both our disk and QEMU's own NVMe device, each on a file.

use std::fs::{self, File};
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};
use vhost_nvme_guests::{Accelerator, Lab};
use vhost_nvme_tests::harness::{Disk, Transport};

use crate::plan::Plan;
use crate::table::Contest;
use crate::workload::Workload;
use crate::{chart, median};

const SIZE: u64 = 256 << 20;
const SIDES: [&str; 2] = ["vhost-nvme", "QEMU's NVMe"];
/// The names that the job gives to their disks.
const DISKS: [&str; 2] = ["ours", "theirs"];
const PERCENTILES: [(&str, &str); 2] = [("p50", "50.000000"), ("p99", "99.000000")];

/// A fio job for each turn of a [`Contest`], in its order.
fn jobs(plan: &Plan) -> String {
    let turn = |load: &Workload, disk: &str| {
        let Workload { bytes, depth, .. } = load;
        format!(
            "[{load}]\nfilename=/tmp/{disk}\nrw={}\nbs={bytes}\niodepth={depth}\n",
            load.pattern()
        )
    };
    let round: String = plan.loads.iter().flat_map(|load| DISKS.map(|it| turn(load, it))).collect();
    format!(
        "[global]\nthread\nstonewall\ndirect=1\nioengine=io_uring\nlat_percentiles=1\ntime_based\n\
         runtime={}ms\n{}",
        plan.length.as_millis(),
        round.repeat(plan.rounds as usize)
    )
}

/// Prints a table, and writes `guest.json` and `guest.svg` to `out`.
pub fn run(plan: &Plan, out: &Path) {
    let (lab, mut disk) =
        (Lab::get().unwrap(), Disk::up(Transport::Falcon, &format!("--size {SIZE}")));
    let image = disk.dir().join("theirs.raw");
    File::create(&image).unwrap().set_len(SIZE).unwrap();
    let drive = json!({"driver": "file", "node-name": "theirs", "filename": image}).to_string();
    let device = "nvme,drive=theirs,serial=theirs,logical_block_size=4096,physical_block_size=4096";
    let turns = 2 * plan.rounds * plan.loads.len() as u32;
    let job = lab.job("bench").unwrap().file("jobs.fio", jobs(plan)).nvme(disk.socket());
    let job = job.qemu_args(["-blockdev", &drive, "-device", device]);
    let outcome = job.timeout(Duration::from_secs(600) + 2 * turns * plan.length).run().unwrap();
    disk.stop();

    let report: Value = serde_json::from_str(&outcome.read("fio.json").unwrap()).unwrap();
    let (mut reports, mut results) = (report["jobs"].as_array().unwrap().iter(), Vec::new());
    let contest = Contest::hold(plan, &SIDES, |side, load| {
        let report = &reports.next().unwrap()[if load.is_read() { "read" } else { "write" }];
        let mut result =
            json!({"workload": load.to_string(), "disk": SIDES[side], "iops": report["iops"]});
        for (name, key) in PERCENTILES {
            let nanoseconds = report["lat_ns"]["percentile"][key].as_f64().unwrap();
            result[format!("{name}_us")] = (nanoseconds / 1e3).into();
        }
        results.push(result);
        report["iops"].as_f64().unwrap()
    });
    contest.print("fio in a guest");

    let latency = |load: &Workload, name: &str, side: &str| {
        let its =
            results.iter().filter(|it| it["workload"] == load.to_string() && it["disk"] == side);
        median(its.map(|it| it[format!("{name}_us")].as_f64().unwrap()))
    };
    let groups = plan.loads.iter().flat_map(|load| {
        PERCENTILES.map(|(name, _)| {
            (format!("{load}, {name}"), SIDES.map(|side| latency(load, name, side)).to_vec())
        })
    });
    let is_emulated = lab.accelerator() == Accelerator::Tcg;
    let title =
        format!("Latency in a guest, µs{}", if is_emulated { " (bound by emulation)" } else { "" });
    let (json, svg) = (out.join("guest.json"), out.join("guest.svg"));
    fs::write(&svg, chart::bars(&title, &SIDES, &groups.collect::<Vec<_>>(), 0)).unwrap();
    fs::write(&json, format!("{:#}\n", json!({"emulated": is_emulated, "turns": results})))
        .unwrap();
    println!(
        "\nEvery turn is in {}, and the latencies are drawn in {}.",
        json.display(),
        svg.display()
    );
    if is_emulated {
        println!("KVM does not work here, so these figures are bound by QEMU's emulation.");
    }
}
