//! The metrics' names, types, help texts and labels. Only the daemon has metrics.

use vhost_nvme_tests::harness::{Host, Target, Transport, eventually};

use super::compare::assert_golden;

#[test]
fn the_metrics_are_unchanged() {
    let targets = [Target::start(Transport::Tcp, "--capacity 4G")];
    let host = Host::serve(&targets, "name = 'alpha'");
    host.run("volume create disk --size 64M --no-encrypt; volume attach disk");
    let mut driver = host.connect("disk");
    driver.read(0, 1);
    // Some metrics exist only for a target that is in use.
    eventually("the target to be in use", || {
        host.json("status")["targets"][0]["condition"] == "healthy"
    });

    let metrics = host.run("metrics").replace(&targets[0].urls()[0], "<url>");
    let metrics = metrics.replace(&format!("\"{}\"", env!("CARGO_PKG_VERSION")), "\"<version>\"");
    let mut text = String::new();
    for line in metrics.lines() {
        if line.starts_with('#') {
            text += line;
        } else {
            let (series, value) = line.rsplit_once(' ').unwrap();
            assert!(value.parse::<f64>().is_ok(), "{line}");
            text += series;
        }
        text += "\n";
    }
    assert_golden("metrics.txt", &text);
}
