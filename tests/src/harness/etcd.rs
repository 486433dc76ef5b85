//! A cluster of Debian's etcd, on loopback.

use std::process::Command;
use std::sync::Once;

use tempfile::TempDir;
use vhost_nvme_guests::apt;

use super::port::Port;
use super::{Process, eventually};

/// The packages that [`Etcd`] runs.
pub const ETCD_PACKAGES: [&str; 2] = ["etcd-server", "etcd-client"];

/// Some etcd members, whose data outlives their restarts.
#[derive(Debug)]
pub struct Etcd {
    members: Vec<Option<Process>>,
    dir: TempDir,
    /// Each member's URLs, for clients and for its peers.
    urls: Vec<[String; 2]>,
    /// For both `etcd` and `etcdctl`.
    tls: [Vec<String>; 2],
    _ports: Vec<Port>,
}

impl Etcd {
    /// Starts `count` members, and waits until they serve.
    #[must_use]
    pub fn start(count: usize) -> Self {
        Self::start_with(count, "http", |_| Default::default())
    }

    /// Starts one member that admits only clients with `client.pem` and `client.key` of
    /// [`Etcd::dir`]. Its own certificate is signed by `ca.pem` there.
    #[must_use]
    pub fn start_with_tls() -> Self {
        Self::start_with(1, "https", |dir| {
            let script = "key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
                openssl req -x509 $key -subj /CN=ca -keyout ca.key -out ca.pem
                for name in server client; do
                    openssl req -x509 $key -subj /CN=$name -keyout $name.key -out $name.pem \
                        -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \
                        -addext subjectAltName=IP:127.0.0.1
                done";
            Process::spawn(Command::new("sh").args(["-ec", script]).current_dir(dir)).success();
            let server = "--client-cert-auth --trusted-ca-file=ca.pem --cert-file=server.pem --key-file=server.key";
            [server, "--cacert=ca.pem --cert=client.pem --key=client.key"]
                .map(|flags| flags.split(' ').map(String::from).collect())
        })
    }

    fn start_with(
        count: usize,
        scheme: &str,
        tls: impl FnOnce(&TempDir) -> [Vec<String>; 2],
    ) -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| apt::install_missing(&ETCD_PACKAGES).unwrap());
        let mut ports = Vec::new();
        let mut url = |scheme| {
            ports.push(Port::reserve());
            format!("{scheme}://127.0.0.1:{}", ports[ports.len() - 1].number)
        };
        let urls = (0..count).map(|_| [url(scheme), url("http")]).collect();
        let dir = tempfile::tempdir().unwrap();
        let mut etcd = Self {
            members: (0..count).map(|_| None).collect(),
            tls: tls(&dir),
            dir,
            urls,
            _ports: ports,
        };
        etcd.revive();
        etcd
    }

    /// The flags that say who a member is.
    fn membership(&self, index: usize) -> [String; 4] {
        let peers =
            self.urls.iter().enumerate().map(|(index, [_, peer])| format!("m{index}={peer}"));
        [
            format!("--name=m{index}"),
            format!("--data-dir=m{index}"),
            format!("--initial-advertise-peer-urls={}", self.urls[index][1]),
            format!("--initial-cluster={}", peers.collect::<Vec<_>>().join(",")),
        ]
    }

    /// Starts every member that is not running, and waits until they serve.
    pub fn revive(&mut self) {
        for index in 0..self.members.len() {
            let ([client, peer], mut command) = (&self.urls[index], Command::new("etcd"));
            command.current_dir(&self.dir).args(self.membership(index)).args(&self.tls[0]);
            command.args(["--listen-client-urls", client, "--advertise-client-urls", client]);
            // Few operations, so that a change which grows with the catalog fails in a small one.
            command.args(["--listen-peer-urls", peer, "--max-txn-ops=16"]);
            self.members[index].get_or_insert_with(|| Process::spawn(&mut command));
        }
        eventually("etcd to serve", || self.control(&["endpoint", "health"]).status().success());
    }

    /// Ends a member with SIGKILL.
    pub fn kill(&mut self, index: usize) {
        self.members[index] = None;
    }

    fn control(&self, args: &[&str]) -> Process {
        let mut command = Command::new("etcdctl");
        command.current_dir(&self.dir).env("ETCDCTL_API", "3").args(&self.tls[1]);
        let count = if args[0] == "snapshot" { 1 } else { self.urls.len() };
        Process::spawn(
            command.arg("--endpoints").arg(self.endpoints()[..count].join(",")).args(args),
        )
    }

    /// Saves a snapshot, as the manual says to.
    pub fn back_up(&self) {
        self.control(&["snapshot", "save", "backup.db"]).success();
    }

    /// Loses every member's data, and starts again from the snapshot.
    pub fn restore(&mut self) {
        for index in 0..self.members.len() {
            self.kill(index);
            std::fs::remove_dir_all(self.dir.path().join(format!("m{index}"))).unwrap();
            let membership = self.membership(index);
            let flags = membership.each_ref().map(String::as_str);
            self.control(&[&["snapshot", "restore", "backup.db"], &flags[..]].concat()).success();
        }
        self.revive();
    }

    /// The URLs for clients.
    #[must_use]
    pub fn endpoints(&self) -> Vec<String> {
        self.urls.iter().map(|[client, _]| client.clone()).collect()
    }

    /// Where its files are.
    #[must_use]
    pub fn dir(&self) -> &std::path::Path {
        self.dir.path()
    }
}
