//! Our daemon as the host of SPDK's NVMe/TCP target, whose namespace is in RAM.

use serde_json::{Value, json};
use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::harness::{Disk, Fate, Proxy, Transport, eventually};

use super::Case;
use super::app::{App, SUBSYSTEM, merged};
use super::checks::{
    DISCARD_BYTES, DigestWatch, NAMESPACE_BYTES, VOLUME, verify_discard, verify_load,
};

const BDEV: &str = "ram";
const DISCOVERY: &str = "nqn.2014-08.org.nvmexpress.discovery";

pub const CASES: &[Case] = &[
    Case { name: "plain", run: |spdk| with_format(spdk, PLAIN) },
    Case { name: "512-byte blocks", run: |spdk| with_format(spdk, Format { block: 512, ..PLAIN }) },
    Case { name: "PI", run: |spdk| with_format(spdk, PROTECTED) },
    Case {
        name: "PI on 512-byte blocks",
        run: |spdk| with_format(spdk, Format { block: 512, ..PROTECTED }),
    },
    Case {
        name: "64 bytes of metadata",
        run: |spdk| with_format(spdk, Format { metadata: 64, ..PLAIN }),
    },
    Case {
        name: "PI in 64 bytes of metadata",
        run: |spdk| with_format(spdk, Format { metadata: 64, ..PROTECTED }),
    },
    Case { name: "without Write Zeroes", run: without_write_zeroes },
    Case { name: "discards", run: discards },
    Case { name: "digests", run: digests },
    Case { name: "TLS with AES-128", run: |spdk| tls(spdk, "tls256") },
    Case { name: "TLS with AES-256", run: |spdk| tls(spdk, "tls384") },
    Case { name: "two-way DH-HMAC-CHAP", run: two_way_chap },
    Case { name: "discovery", run: discovery },
];

/// The format of SPDK's namespace.
#[derive(Clone, Copy, Default)]
struct Format {
    block: usize,
    /// Bytes at the end of each block.
    metadata: usize,
    /// The type of protection information that SPDK checks, or 0.
    pi_type: u8,
}

const PLAIN: Format = Format { block: 4096, metadata: 0, pi_type: 0 };
const PROTECTED: Format = Format { block: 4096, metadata: 16, pi_type: 1 };

/// How SPDK's target is configured.
#[derive(Default)]
struct Setup {
    format: Format,
    /// More parameters of `nvmf_create_transport`.
    transport: Value,
    /// More parameters of `nvmf_subsystem_add_host`.
    host: Value,
}

impl Setup {
    fn of(format: Format) -> Self {
        Self { format, ..Self::default() }
    }

    /// Starts the target, and returns the directory of the one host that it admits.
    fn serve(&self, spdk: &App) -> Disk {
        let disk = Disk::new(Transport::Tcp);
        let Format { block, metadata, pi_type } = self.format;
        let bdev = json!({
            "name": BDEV, "block_size": block, "num_blocks": NAMESPACE_BYTES / block,
            "md_size": metadata, "md_interleave": metadata > 0, "dif_type": pi_type,
        });
        let namespace = json!({"nqn": SUBSYSTEM, "namespace": {"bdev_name": BDEV}});
        let host = json!({"nqn": SUBSYSTEM, "host": disk.spawn("host-nqn").success().trim()});
        spdk.rpc.call("nvmf_create_transport", merged(json!({"trtype": "tcp"}), &self.transport));
        spdk.rpc.call("bdev_malloc_create", bdev);
        spdk.rpc.call("nvmf_create_subsystem", json!({"nqn": SUBSYSTEM}));
        spdk.rpc.call("nvmf_subsystem_add_ns", namespace);
        spdk.rpc.call("nvmf_subsystem_add_host", merged(host, &self.host));
        spdk.listen(SUBSYSTEM, self.host.get("psk").is_some());
        disk
    }
}

/// The flags of `up` for a volume on the subsystem at `address`.
fn volume_at(address: &str) -> String {
    format!("{VOLUME} --target tcp://{address}/{SUBSYSTEM}")
}

/// Starts the daemon and verifies its volume, whose blocks must be SPDK's to store.
fn verify(spdk: &App, disk: &mut Disk, flags: &str) {
    disk.start(&spdk.keys.fill(flags));
    let written = spdk.counter(BDEV, "bytes_written");
    verify_load(disk);
    assert!(spdk.counter(BDEV, "bytes_written") > written, "nothing was written to SPDK");
}

fn with_format(spdk: &App, format: Format) {
    let mut disk = Setup::of(format).serve(spdk);
    let protection = if format.metadata == 0 { "--no-protect" } else { "" };
    let flags =
        format!("{} --block-size {} {protection}", volume_at(&spdk.address()), format.block);
    verify(spdk, &mut disk, &flags);
}

fn without_write_zeroes(spdk: &App) {
    let transport = json!({"masked_oncs": ["nvmwzsv"]});
    let mut disk = Setup { transport, ..Setup::of(PLAIN) }.serve(spdk);
    // Stops the I/O at a Write Zeroes, which would show that SPDK still offers the command.
    let proxy = Proxy::start(&spdk.address());
    proxy.meddle(|pdu| if pdu.is_io(nvm::WRITE_ZEROES) { Fate::Strand } else { Fate::Pass });
    verify(spdk, &mut disk, &format!("{} --no-protect", volume_at(proxy.address())));
}

fn discards(spdk: &App) {
    let mut disk = Setup::of(PLAIN).serve(spdk);
    disk.start(&format!("{} --no-protect", volume_at(&spdk.address())));
    let unmapped = || spdk.counter(BDEV, "bytes_unmapped");
    let before = unmapped();
    verify_discard(&mut disk.connect());
    eventually("SPDK to unmap the discarded blocks", || unmapped() > before);
    assert_eq!(unmapped() - before, DISCARD_BYTES as u64, "the bytes that SPDK unmapped");
}

fn digests(spdk: &App) {
    let mut disk = Setup::of(PROTECTED).serve(spdk);
    let watch = DigestWatch::start(&spdk.address());
    verify(spdk, &mut disk, &format!("{} --digests both", volume_at(watch.proxy.address())));
    watch.assert_both_granted();
}

/// The key's length decides the cipher suite. A host that has a key takes no plaintext.
fn tls(spdk: &App, key: &str) {
    let mut disk =
        Setup { host: json!({"psk": spdk.key(key)}), ..Setup::of(PROTECTED) }.serve(spdk);
    let tls = format!("--tls-key-file @{key} --tls-derivation version0");
    verify(spdk, &mut disk, &format!("{} {tls}", volume_at(&spdk.address())));
}

fn two_way_chap(spdk: &App) {
    let host = json!({"dhchap_key": spdk.key("host"), "dhchap_ctrlr_key": spdk.key("target")});
    let mut disk = Setup { host, ..Setup::of(PROTECTED) }.serve(spdk);
    let flags = |target_key: &str| {
        let volume = volume_at(&spdk.address());
        format!("{volume} --chap-key-file @host --chap-target-key-file @{target_key}")
    };
    let refusal = disk.spawn_up(&spdk.keys.fill(&flags("wrong"))).refusal();
    assert!(refusal.contains("did not prove itself"), "{refusal}");
    verify(spdk, &mut disk, &flags("target"));
}

fn discovery(spdk: &App) {
    let mut disk = Setup::of(PROTECTED).serve(spdk);
    spdk.listen(DISCOVERY, false);
    verify(spdk, &mut disk, &format!("{VOLUME} --discovery {}", spdk.address()));
}
