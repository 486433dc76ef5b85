//! Each side of SPDK against ours. A case fails by panicking, as a test does, and the rest still run.

mod app;
mod as_host;
mod as_target;
mod checks;

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Result, ensure};
use serde_json::Value;
use vhost_nvme_tests::harness::{SpdkTree, binary};

use self::app::App;

struct Case {
    name: &'static str,
    /// It is given a new `spdk_tgt`, in which nothing is configured.
    run: fn(&App),
}

pub fn run(tree: &SpdkTree) -> Result<()> {
    let version = version(tree)?;
    // Cargo's output should not come between the results.
    binary();
    println!("{version}");
    let mut failed = 0;
    for (title, cases) in [("SPDK's target", as_target::CASES), ("SPDK's host", as_host::CASES)] {
        for case in cases {
            let spdk = App::start(tree)?;
            let outcome = catch_unwind(AssertUnwindSafe(move || {
                (case.run)(&spdk);
                spdk.stop();
            }));
            println!("{title}, {}: {}", case.name, if outcome.is_ok() { "ok" } else { "FAILED" });
            failed += usize::from(outcome.is_err());
        }
    }
    ensure!(failed == 0, "{failed} of the cases with SPDK failed");
    Ok(())
}

fn version(tree: &SpdkTree) -> Result<String> {
    let spdk = App::start(tree)?;
    let answer = spdk.rpc.call("spdk_get_version", Value::Null);
    spdk.stop();
    Ok(answer["version"].as_str().unwrap_or("SPDK of unknown version").to_owned())
}
