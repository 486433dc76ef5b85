//! The metrics, in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Instant;

use vhost_nvme_catalog::CatalogState;
use vhost_nvme_volume::metrics::{Condition, Kind, Traffic};

use super::http::Response;
use crate::service::Service;
use crate::supervisor::parent;

/// The text of each metric family, by name. Prometheus requires a family's lines to be adjacent.
#[derive(Default)]
struct Page(BTreeMap<String, String>);

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

impl Page {
    /// Adds one sample. `suffix` is empty unless the sample is part of a histogram.
    fn line(&mut self, name: &str, suffix: &str, help: &str, labels: &str, value: impl Display) {
        let kind = if !suffix.is_empty() {
            "histogram"
        } else if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let head = || format!("# HELP vhost_nvme_{name} {help}\n# TYPE vhost_nvme_{name} {kind}\n");
        let family = self.0.entry(name.to_owned()).or_insert_with(head);
        family.push_str(&format!("vhost_nvme_{name}{suffix}{{{labels}}} {value}\n"));
    }

    fn add(&mut self, name: &str, help: &str, labels: &str, value: impl Display) {
        self.line(name, "", help, labels, value);
    }

    fn traffic(&mut self, of: &str, labels: &str, traffic: &Traffic) {
        for (op, flow) in Kind::NAMES.iter().zip(&traffic.flows) {
            let labels = format!("{labels},{}", label("op", op));
            let latency = format!("{of}_latency_seconds");
            let help = "How long commands took.";
            let mut count = 0;
            for (end, total) in flow.histogram() {
                let end = label("le", &end.map_or("+Inf".into(), |end| end.to_string()));
                self.line(&latency, "_bucket", help, &format!("{labels},{end}"), total);
                count = total;
            }
            self.line(&latency, "_sum", help, &labels, flow.nanoseconds.get() as f64 / 1e9);
            self.line(&latency, "_count", help, &labels, count);
            self.add(&format!("{of}_commands_total"), "Commands that ended.", &labels, count);
            self.add(
                &format!("{of}_errors_total"),
                "Commands that failed.",
                &labels,
                flow.errors.get(),
            );
            self.add(
                &format!("{of}_bytes_total"),
                "Bytes read or written.",
                &labels,
                flow.bytes.get(),
            );
        }
        let help = "Commands that met a damaged block.";
        self.add(&format!("{of}_pi_errors_total"), help, labels, traffic.pi_errors.get());
    }

    /// Adds the volumes' metrics. A volume that is attached on another host is left for that host
    /// to report.
    fn volumes(&mut self, service: &Service, state: &CatalogState) {
        for volume in state.volumes.values() {
            let host = state.attachment(&volume.name).map(|(device, _)| device.host);
            if host.is_some_and(|host| host != service.node.catalog.me.host) {
                continue;
            }
            let labels = label("volume", &volume.name);
            let metrics = service.node.metrics.volume(volume.id);
            self.add("volume_size_bytes", "What the guest sees.", &labels, volume.size());
            self.add(
                "volume_allocated_bytes",
                "What its chunks hold.",
                &labels,
                volume.allocated(),
            );
            if host.is_some() {
                self.traffic("volume", &labels, &metrics.traffic);
                let throttled = metrics.throttled_nanoseconds.get() as f64 / 1e9;
                self.add(
                    "volume_throttled_seconds_total",
                    "How long its limits held commands.",
                    &labels,
                    throttled,
                );
                self.add(
                    "volume_injected_errors_total",
                    "Commands failed on purpose.",
                    &labels,
                    metrics.injected_errors.get(),
                );
            }
        }
    }

    fn targets(&mut self, service: &Service, state: &CatalogState) {
        for (index, target) in state.listed_targets() {
            let labels = label("target", &index.to_string());
            let metrics = service.node.metrics.target(target.namespace);
            let about = format!("{labels},{}", label("url", &target.url.to_string()));
            self.add("target_info", "Where a target is.", &about, 1);
            self.traffic("target", &labels, &metrics.traffic);
            self.add(
                "target_retransmissions_total",
                "Packets sent again.",
                &labels,
                metrics.retransmissions.get(),
            );
            self.add(
                "target_reconnections_total",
                "Connections that ended.",
                &labels,
                metrics.reconnections.get(),
            );
            self.add("target_capacity_bytes", "What it offers.", &labels, target.capacity());
            self.add(
                "target_allocated_bytes",
                "This catalog's chunks.",
                &labels,
                state.allocated_on(index),
            );
            self.add(
                "target_draining",
                "Whether it is being emptied.",
                &labels,
                u8::from(target.draining),
            );
            self.add(
                "target_full",
                "Whether its disk has no room.",
                &labels,
                u8::from(metrics.is_full()),
            );
            let condition = metrics.condition(Instant::now());
            if condition != Condition::Unused {
                let is_up = condition != Condition::Unreachable;
                let is_healthy = condition == Condition::Healthy;
                self.add(
                    "target_connected",
                    "Whether every device that needs it has it.",
                    &labels,
                    u8::from(is_up),
                );
                self.add(
                    "target_healthy",
                    "Whether it is connected, and fails no I/O.",
                    &labels,
                    u8::from(is_healthy),
                );
            }
        }
    }
}

pub(super) fn page(service: &Service) -> Response {
    let mut page = Page::default();
    let state = service.node.catalog.cached();
    page.add("build_info", "Which release runs.", &label("version", env!("CARGO_PKG_VERSION")), 1);
    let host = label("host", &state.host_name(service.node.catalog.me.host));
    page.add(
        "problems",
        "How many things `status` lists as failing.",
        &host,
        service.problems.all().len() + service.rollbacks.problems(&state).len(),
    );
    let restarts = parent().map_or(0, |parent| parent.restarts);
    page.add("worker_restarts_total", "Workers that took another's place.", &host, restarts);
    page.volumes(service, &state);
    page.targets(service, &state);
    let body = page.0.into_values().collect::<String>().into_bytes();
    Response { status: 200, content_type: "text/plain; version=0.0.4; charset=utf-8", body }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_stays_one_label() {
        assert_eq!(super::label("url", "a\"} 1\n\\"), r#"url="a\"} 1\n\\""#);
    }
}
