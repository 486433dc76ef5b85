//! QEMU's machine protocol, QMP.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

/// A connection to one QEMU's monitor.
#[derive(Debug)]
pub struct Monitor(BufReader<UnixStream>);

impl Monitor {
    pub(crate) fn greet(socket: UnixStream) -> Result<Self> {
        socket.set_read_timeout(Some(Duration::from_secs(120)))?;
        let mut monitor = Self(BufReader::new(socket));
        monitor.run("qmp_capabilities", json!({}))?;
        Ok(monitor)
    }

    /// Runs a command, and returns its result.
    pub fn run(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({ "execute": command, "arguments": arguments });
        self.0.get_mut().write_all(format!("{request}\n").as_bytes())?;
        // The greeting and events come in between.
        for line in self.0.by_ref().lines() {
            let line = line.with_context(|| format!("QEMU did not answer {command}"))?;
            let mut message: Value = serde_json::from_str(&line)?;
            if let Some(result) = message.get_mut("return") {
                return Ok(result.take());
            }
            if let Some(error) = message.get("error") {
                bail!("QEMU refused {command}: {}", error["desc"]);
            }
        }
        bail!("QEMU ended before it answered {command}")
    }
}
