//! The settings that a directory remembers, and the keys that a catalog has in etcd.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use vhost_nvme_tests::harness::{Etcd, Host, Keys, Target, Transport, sql};

use super::compare::assert_golden;
use super::mask;

/// A line for each setting of a host's directory.
fn settings(host: &Host) -> String {
    let query = "SELECT name || ' = ' || CAST(value AS TEXT) FROM settings ORDER BY name";
    let rows = sql(&host.path("dir/catalog.sqlite"), query);
    mask::uuids(&rows.replace(host.path("").to_str().unwrap(), "<home>/"))
}

/// A line for each kind of key that etcd holds.
fn etcd_keys(endpoint: &str) -> String {
    // A range from the zero byte to the zero byte means every key.
    let zero = BASE64_STANDARD.encode([0]);
    let body = json!({ "key": zero, "range_end": zero, "keys_only": true }).to_string();
    let mut stream = TcpStream::connect(endpoint.strip_prefix("http://").unwrap()).unwrap();
    let head = format!("POST /v3/kv/range HTTP/1.0\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    let answer: Value = serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap();

    let mut lines = BTreeSet::new();
    for pair in answer["kvs"].as_array().unwrap() {
        let key = BASE64_STANDARD.decode(pair["key"].as_str().unwrap()).unwrap();
        let key = String::from_utf8(key).unwrap();
        // How many receipts there are, and under which numbers, varies.
        match key.split_once("/receipts/") {
            Some((prefix, _)) => lines.insert(format!("{prefix}/receipts/<mark>\n")),
            None => lines.insert(format!("{}\n", mask::uuids(&key))),
        };
    }
    lines.into_iter().collect()
}

#[test]
fn the_settings_for_keys_and_certificates_and_nvme_tcp_are_unchanged() {
    let keys = Keys::default();
    let targets = [Target::start(Transport::Falcon, "--capacity 4G")];
    let [tls, host_key, target_key] = ["tls", "host", "target"].map(|name| keys.path(name));
    let config = format!(
        "[tcp]
        tls_key_file = '{tls}'
        chap_key_file = '{host_key}'
        chap_target_key_file = '{target_key}'
        tls = 'permitted'
        tls_suites = ['aes256', 'aes128']
        tls_groups = ['x25519', 'secp256r1', 'secp384r1']
        tls_derivation = 'version0'
        digests = 'both'"
    );
    let host = Host::serve(&targets, &config);
    host.run("volume create disk --size 64M");
    // The setting that names the next key lasts only during a change of key. A trigger records it.
    let file = host.path("dir/catalog.sqlite");
    sql(
        &file,
        "CREATE TABLE written (name TEXT);
         CREATE TRIGGER record AFTER INSERT ON settings
         BEGIN INSERT INTO written VALUES (new.name); END",
    );
    let mut text = format!("## settings\n{}", settings(&host));
    fs::write(host.path("new-key"), "a new key for the volumes' keys").unwrap();
    host.run("rekey new-key");
    text += "## written by rekey\n";
    text += &sql(&file, "SELECT DISTINCT name FROM written ORDER BY name");

    let key_folder = Path::new(&tls).parent().unwrap();
    let text = text.replace(key_folder.to_str().unwrap(), "<keys>");
    let text = text.replace(targets[0].fleet().to_str().unwrap(), "<certificates>");
    assert_golden("settings.txt", &text);
}

#[test]
fn the_settings_and_keys_of_a_catalog_in_etcd_are_unchanged() {
    let etcd = Etcd::start(1);
    let endpoint = &etcd.endpoints()[0];
    let targets = [Target::start(Transport::Tcp, "--capacity 4G")];
    let config =
        format!("key_file = 'key'\n[etcd]\nendpoints = ['{endpoint}']\nlease_seconds = 60");
    let mut host = Host::new(&targets, &config);
    fs::write(host.path("key"), "the key of the whole fleet").unwrap();
    host.start();
    host.run("volume create disk --size 64M; volume attach disk");

    let text = format!("## settings\n{}## keys\n{}", settings(&host), etcd_keys(endpoint));
    let text = text.replace(endpoint, "<endpoint>");
    let text = text.replace(targets[0].fleet().to_str().unwrap(), "<certificates>");
    assert_golden("etcd.txt", &text);
}
