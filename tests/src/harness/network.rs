//! Network namespaces, in which packets can be lost or delayed without touching the host's.

use std::ffi::OsStr;
use std::process::Command;
use std::sync::Arc;

use tempfile::NamedTempFile;

use super::Process;

/// A network namespace with a loopback device. It lasts as long as any clone of this.
#[derive(Clone, Debug)]
pub struct Network {
    holder: Arc<Process>,
    /// What its commands see as `/etc/hosts`, if not the machine's.
    hosts: Option<Arc<NamedTempFile>>,
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

impl Network {
    /// Makes one whose loopback has an MTU of 9000, and moves each packet by itself, as a wire does.
    #[must_use]
    #[expect(clippy::new_without_default, reason = "it starts a process")]
    pub fn new() -> Self {
        let mut unshare = Command::new("unshare");
        if !is_root() {
            unshare.arg("--map-root-user");
        }
        Self::hold(unshare)
    }

    /// Makes another, to which this one can hand a device.
    #[must_use]
    pub fn neighbour(&self) -> Self {
        Self::hold(self.command("unshare"))
    }

    /// Gives its commands these lines as `/etc/hosts`.
    #[must_use]
    pub fn with_hosts(self, lines: &str) -> Self {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, lines).unwrap();
        Self { hosts: Some(Arc::new(file)), ..self }
    }

    fn hold(mut unshare: Command) -> Self {
        let script = "echo ready now && exec sleep infinity";
        let mut holder = Process::spawn(unshare.args(["--net", "sh", "-c", script]));
        holder.ready();
        let network = Self { holder: Arc::new(holder), hosts: None };
        network.run("ip link set lo up mtu 9000 gso_max_segs 1");
        network
    }

    /// The process id by which `ip` knows it.
    #[must_use]
    pub fn id(&self) -> u32 {
        self.holder.id()
    }

    /// A command that runs inside it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.id().to_string()]);
        if !is_root() {
            command.args(["--user", "--preserve-credentials"]);
        }
        if let Some(hosts) = &self.hosts {
            let script = r#"mount --bind "$0" /etc/hosts && exec "$@""#;
            command.args(["unshare", "--mount", "sh", "-c", script]).arg(hosts.path());
        }
        command.arg(program);
        command
    }

    /// Runs a shell script inside it, and returns what that printed.
    pub fn run(&self, script: &str) -> String {
        let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
        Process::spawn(self.command("sh").args(["-ec", &script])).success()
    }

    /// Has nftables drop the arriving packets that match `condition`.
    pub fn drop_packets(&self, condition: &str) {
        let chain = "type filter hook input priority 0";
        self.run(&format!(
            "nft 'table inet faults {{ chain input {{ {chain}; {condition} counter drop; }}; }}'"
        ));
    }

    /// Drops this share of all packets, at random.
    pub fn lose(&self, percent: u8) {
        self.drop_packets(&format!("numgen random mod 100 < {percent}"));
    }

    /// Stops dropping packets, and returns how many were dropped.
    pub fn stop_losing(&self) -> u64 {
        let rules = self.run("nft list table inet faults; nft delete table inet faults");
        let mut words = rules.split_whitespace().skip_while(|&word| word != "packets");
        words.nth(1).and_then(|count| count.parse().ok()).expect("the rule has a counter")
    }
}
