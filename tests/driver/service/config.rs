//! The config file.

use std::fs;

use vhost_nvme_tests::harness::{Host, workspace};

use super::attached;

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

/// The ways in which editors save a text.
fn savings(text: &str) -> [Vec<u8>; 6] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        text.into(),
        format!("\n \t{} ", text.replace('\n', "  \n ")).into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        windows.into(),
    ]
}

#[test]
fn a_config_and_a_key_work_however_they_were_saved() {
    let mut host = Host::new(&[], "");
    let config = "dir = ' dir '\nkey_file = \"key \"\nname = ' one'\ntransport = 'tcp'\n";
    for (round, (config, key)) in
        savings(config).into_iter().zip(savings("a passphrase of some length\n")).enumerate()
    {
        fs::write(host.path("config.toml"), config).unwrap();
        fs::write(host.path("key"), key).unwrap();
        assert!(host.with_config("check").success().contains("in order"));
        host.start();
        let mut driver = if round == 0 { attached(&host, "disk") } else { host.connect("disk") };
        assert_eq!(driver.read(0, 1), [round as u8; 4096]);
        driver.write(0, &[round as u8 + 1; 4096]);
        assert_eq!(host.json("status")["host"], "one");
        host.stop();
    }
}

#[test]
fn a_mistake_is_reported_with_its_line_and_nothing_is_made() {
    let host = Host::new(&[], "");
    for (rest, words) in [
        ("\n# a note\ntragets = []", "line 5: unknown field `tragets`, expected one of"),
        ("[tcp]\ntls_key = 'a'", "line 4: unknown field `tls_key`"),
        ("[etcd]\nendpoints = []\nprefixx = ''", "line 5: unknown field `prefixx`"),
        ("psp = 'rot13'", "line 3: unknown variant `rot13`"),
        ("poll = 'yes'", "line 3: invalid type"),
        ("targets = ['one:4421']", "line 3: "),
        ("metrics = '9420'", "line 3: invalid socket address"),
        ("name = \u{201c}a\u{201d}", "U+201C"),
        ("poll\u{a0}= true", "U+00A0"),
        ("dir = 'again'", "line 3: duplicate key"),
        ("block_size = 1024", "4096 or 512"),
        ("target_cache = '1M'", "at least 4M"),
        ("key_file = '~/key'", "write the path in full"),
        ("targets = ['falcon://one:4421']", "needs `certificates`"),
        ("[etcd]\nendpoints = ['http://127.0.0.1:1']", "need the same key"),
        ("key_file = 'k'\n[etcd]\nendpoints = ['127.0.0.1:1']", "is no etcd endpoint"),
    ] {
        for saved in savings(&format!("\ndir = 'dir'\n{rest}\n")).into_iter().step_by(5) {
            fs::write(host.path("config.toml"), saved).unwrap();
            for command in ["check", "serve"] {
                let message = host.with_config(command).refusal();
                assert!(message.contains(words), "{rest}: {message}");
            }
        }
    }
    for (bytes, words) in [
        (&b"dir = '\xe9'"[..], "save it as UTF-8"),
        (b"", "missing field `dir`"),
        (b"dir = 'dir'\nkey_file = 'k'", "cannot read the key file"),
    ] {
        fs::write(host.path("config.toml"), bytes).unwrap();
        assert!(host.with_config("check").refusal().contains(words), "{words}");
    }
    assert!(!host.path("dir").exists());
}

#[test]
fn the_example_is_in_order_as_it_is_and_with_every_key_in_use() {
    let host = Host::new(&[], "");
    let example = fs::read_to_string(workspace().join("docs/vhost-nvme.toml")).unwrap();
    fs::write(host.path("config.toml"), &example).unwrap();
    host.with_config("check").success();
    // Only the files that it names are missing.
    let in_use = example
        .lines()
        .map(|line| line.strip_prefix('#').filter(|it| !it.starts_with(' ')).unwrap_or(line));
    fs::write(host.path("config.toml"), in_use.collect::<Vec<_>>().join("\n").replace("/etc/", ""))
        .unwrap();
    let message = host.with_config("check").refusal();
    assert!(message.contains("etcd-ca.pem\": No such file"), "{message}");
}

#[test]
fn a_config_that_contradicts_its_directory_is_refused() {
    let mut host = Host::serve(&[], "block_size = 4096");
    host.run("volume create disk --size 1M");
    assert!(host.with_config("check").success().contains("in order"));
    host.stop();
    fs::write(host.path("other-key"), "another passphrase of some length").unwrap();
    let etcd = "key_file = 'dir/key'\n[etcd]\nendpoints = ['http://127.0.0.1:1']";
    for (keys, commands, words) in [
        ("block_size = 512", &["check", "serve"][..], "blocks of 4096 bytes"),
        (etcd, &["check", "serve"], "a catalog of its own"),
        // The daemon goes on with the key that it remembers, and warns.
        ("key_file = 'other-key'", &["check"], "holds the wrong key"),
    ] {
        fs::write(host.path("config.toml"), format!("dir = 'dir'\n{keys}\n")).unwrap();
        for command in commands {
            let message = host.with_config(command).refusal();
            assert!(message.contains(words), "{command} with {keys}: {message}");
        }
    }
}
