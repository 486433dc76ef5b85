//! The list of fuzzing harnesses that `fuzz/` runs, and the harnesses for what users type and for
//! the files that they supply.

use std::fmt::{Debug, Display};
use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::str::FromStr;

use rustix::fs::{MemfdFlags, memfd_create};
use vhost_nvme_frontend::testing::{blk, nvme};
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use vhost_nvme_remote::discovery::Rendezvous;
use vhost_nvme_remote::initiator::TargetUrl;
use vhost_nvme_sys::text;

use super::{fuzz_http, fuzz_vmm};
use crate::config::Config;
use crate::image::Image;
use crate::size::Size;

/// Each harness, after the name of the fuzz target that runs it.
pub const HARNESSES: &[(&str, Harness)] = &[
    ("nvme", nvme::GUEST),
    ("nvme", nvme::POINTERS),
    ("nvme", fuzz_vmm::VFIO_USER),
    ("blk", fuzz_vmm::VHOST_USER),
    ("blk", blk::CHAINS),
    ("files", vhost_nvme_catalog::testing::fuzz::RECORDS),
    ("files", fuzz_http::HTTP),
    ("files", Harness { name: "the config", seeds: configs, run: config }),
    ("files", Harness { name: "sizes and addresses", seeds: words, run: word }),
    (
        "files",
        Harness { name: "key files", seeds: || vec![Seed::of("\u{feff} key\r\n")], run: key },
    ),
    ("files", Harness { name: "disk images", seeds: images, run: image }),
];

fn with_file<T>(bytes: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let mut file = File::from(memfd_create("input", MemfdFlags::CLOEXEC).unwrap());
    file.write_all(bytes).unwrap();
    read(format!("/proc/self/fd/{}", file.as_raw_fd()).as_ref())
}

/// Checks that a complaint holds nothing that a terminal would act on.
fn config(input: Input<'_>) -> bool {
    // The etcd client opens the files that its table names, and they could be any.
    let table = text::decode(input.0).and_then(|text| toml::from_str::<toml::Table>(&text).ok());
    let etcd = table.as_ref().and_then(|table| table.get("etcd"));
    let is_harmless = |etcd: &toml::Table| !etcd.keys().any(|key| key.ends_with("_file"));
    if etcd.is_some_and(|etcd| !etcd.as_table().is_some_and(is_harmless)) {
        return false;
    }
    let config =
        Config::parse(Path::new("/config"), input.0).map(|config| config.connect_options());
    config.inspect_err(|error| assert!(!format!("{error:#}").contains(char::is_control))).is_ok()
}

fn configs() -> Vec<Seed> {
    let config = "dir = 'd'\nname = 'a'\ntargets = ['tcp://a:1/nqn.a']\ndiscovery = ['a']\n\
        block_size = 512\ntransport = 'tcp'\nmetrics = '127.0.0.1:1'\n[tcp]\n";
    let shared = "dir = 'd'\nkey_file = 'k'\n[etcd]\nendpoints = ['http://127.0.0.1:1']\n";
    let wide = "dir = 'd'".encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![Seed::of(config), Seed::of(shared), Seed(wide)]
}

/// Checks that what is read is written in a form that reads the same.
fn word(input: Input<'_>) -> bool {
    fn reads<T: FromStr + Display + PartialEq + Debug>(text: &str) -> bool {
        let Ok(value) = text.parse::<T>() else { return false };
        assert_eq!(value.to_string().parse().ok(), Some(value));
        true
    }
    let text = input.text();
    reads::<Size>(&text) | reads::<TargetUrl>(&text) | reads::<Rendezvous>(&text)
}

fn words() -> Vec<Seed> {
    ["1.5 TiB", "512", "falcon://a:1,[::1]:2", "tcp://a:1/nqn.a?nsid=2", "mdns", "[::1]:8009"]
        .map(Seed::of)
        .into()
}

/// Checks that text gives the same secret when an editor has saved it as UTF-16.
fn key(input: Input<'_>) -> bool {
    let secret = with_file(input.0, vhost_nvme_sys::secret_file::read_text).ok();
    let Some(text) = text::decode(input.0) else { return false };
    let saved = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let saved: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(with_file(&saved, vhost_nvme_sys::secret_file::read_text).ok(), secret);
    true
}

fn image(mut input: Input<'_>) -> bool {
    let Ok(image) = with_file(&input.sparse(), Image::open) else { return false };
    image.read(image.size - 1, &mut [0; 512]).unwrap();
    image.block_size.inspect(|size| assert!([512, 4096].contains(size))).is_some()
}

fn images() -> Vec<Seed> {
    let tables: [(usize, &[u8]); 3] = [(510, b"\x55\xaa"), (512, b"EFI PART"), (4096, b"EFI PART")];
    tables
        .map(|(at, magic)| Seed::default().sparse(&[&[0xeb], &vec![0; at - 1][..], magic].concat()))
        .into()
}

#[test]
fn every_harness_takes_its_seeds_and_survives_their_mutations() {
    vhost_nvme_fuzz_kit::rehearse(HARNESSES);
}
