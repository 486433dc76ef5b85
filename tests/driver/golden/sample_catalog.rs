//! A directory whose catalog is `catalog.json`, which has every kind of record, every optional
//! field and every value of each enumeration.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};
use vhost_nvme_tests::harness::{Host, Network, Process, binary, sql};

/// The host that the directory belongs to. The devices and the intent belong to another, so that
/// no command clears them up.
pub const HOST: &str = "00000000-0000-4000-8000-00000000000a";

/// The records of `catalog.json`, by key.
pub fn sample_records() -> Map<String, Value> {
    serde_json::from_str(include_str!("catalog.json")).unwrap()
}

/// The records of a catalog's SQLite file, by key.
pub fn stored_records(catalog: &Path) -> Map<String, Value> {
    serde_json::from_str(&sql(catalog, "SELECT json_group_object(key, json(value)) FROM records"))
        .unwrap()
}

/// The directory. No daemon runs in it.
pub struct SampleCatalog {
    host: Host,
    /// Commands run here, where nothing listens at the targets' addresses.
    network: Network,
}

impl SampleCatalog {
    pub fn new() -> Self {
        let sample = Self { host: Host::new(&[], ""), network: Network::new() };
        // This makes the directory, with an empty catalog.
        sample.run("host-nqn");
        let mut script = "DELETE FROM records;".to_owned();
        for (key, record) in sample_records() {
            script += &format!("INSERT INTO records VALUES ('{key}', '{record}');");
        }
        script += "UPDATE revision SET value = value + 1;";
        script +=
            &format!("UPDATE settings SET value = CAST('{HOST}' AS BLOB) WHERE name = 'host'");
        sql(&sample.file(), &format!("BEGIN; {script}; COMMIT"));
        sample
    }

    /// The catalog's SQLite file.
    pub fn file(&self) -> PathBuf {
        self.host.path("dir/catalog.sqlite")
    }

    /// Runs a command on the directory, and returns what it printed.
    #[track_caller]
    pub fn run(&self, args: &str) -> String {
        let mut command = self.network.command(binary());
        command.args(args.split_whitespace()).arg("--dir").arg(self.host.path("dir"));
        Process::spawn(&mut command).success()
    }
}
