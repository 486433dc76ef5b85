//! What `up` prints, and what it refuses.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;

use vhost_nvme_tests::driver::Driver;
use vhost_nvme_tests::harness::{Disk, PATIENCE, Process, binary, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, SIZE, TRANSPORT, connected, disk};

#[test]
fn up_prints_the_flags_for_both_vmms() {
    let disk = disk("");
    let socket = disk.socket().display().to_string();
    for flag in ["vfio-user-pci", "--user-device"] {
        eventually(flag, || {
            let output = disk.daemon().output();
            output.lines().any(|line| line.contains(flag) && line.contains(&socket))
        });
    }
}

#[test]
fn the_key_and_the_socket_are_private() {
    let disk = disk("");
    for path in [disk.dir().join("key"), disk.socket()] {
        let mode = fs::metadata(&path).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{} has mode {mode:o}", path.display());
    }
}

#[test]
fn a_second_up_on_one_directory_is_refused_and_disturbs_nothing() {
    let (disk, mut driver) = connected("");
    let data = pattern(1, BLOCK);
    driver.write(0, &data);
    let message = disk.spawn_up("").refusal();
    assert!(message.contains("in use"), "{message}");
    assert_same(&driver.read(0, 1), &data);
    drop(driver);
    assert_same(&disk.connect().read(0, 1), &data);
}

#[test]
fn a_wrong_key_is_refused_before_any_io() {
    let mut disk = Disk::new(TRANSPORT);
    let keys = tempfile::tempdir().unwrap();
    let [right, wrong, pasted] = [
        "correct horse battery staple",
        "incorrect horse battery staple",
        "correct\u{a0}horse battery staple",
    ]
    .map(|key| {
        let path = keys.path().join(key.replace(' ', "-").replace('\u{a0}', "_"));
        fs::write(&path, key).unwrap();
        format!("--key-file {}", path.display())
    });
    disk.start(&format!("{SIZE} {right}"));
    let data = pattern(1, BLOCK);
    disk.connect().write(0, &data);
    disk.stop();

    let message = disk.spawn_up(&wrong).refusal();
    assert!(message.contains("wrong key") && !message.contains("ASCII"), "{message}");
    let message = disk.spawn_up(&pasted).refusal();
    assert!(message.contains("wrong key") && message.contains("no-break space"), "{message}");
    assert!(!disk.socket().exists());
    disk.start(&right);
    assert_same(&disk.connect().read(0, 1), &data);
}

#[test]
fn a_lost_key_is_not_replaced() {
    let mut disk = disk("");
    disk.stop();
    let key = disk.dir().join("key");
    fs::remove_file(&key).unwrap();
    let message = disk.spawn_up("").refusal();
    assert!(message.contains("key"), "{message}");
    assert!(!key.exists());
}

#[test]
fn a_flag_that_contradicts_the_volume_is_refused() {
    let mut disk = disk("");
    disk.stop();
    for flag in ["--block-size 512", "--no-encrypt", "--no-protect", "--size 32M"] {
        let message = disk.spawn_up(flag).refusal();
        assert!(message.contains(flag.split(' ').next().unwrap()), "{flag}: {message}");
    }
    disk.start(SIZE);
}

#[test]
fn an_impossible_geometry_is_refused() {
    for (flags, word) in [
        ("--size 0", "size"),
        ("--size 1000", "size"),
        ("--stripe-size 3K", "stripe"),
        ("--stripe-size 2G --chunk-size 1G", "stripe"),
        ("--stripe-group 0", "group"),
    ] {
        let disk = Disk::new(TRANSPORT);
        let message = disk.spawn_up(flags).refusal();
        assert!(message.contains(word), "{flags}: {message}");
    }
}

#[test]
fn the_socket_may_move_but_never_replaces_a_file() {
    let mut disk = disk("");
    disk.stop();
    let socket = disk.dir().join("elsewhere");
    let flag = format!("--socket {}", socket.display());
    fs::write(&socket, "precious").unwrap();
    disk.spawn_up(&flag).refusal();
    assert_eq!(fs::read_to_string(&socket).unwrap(), "precious");

    fs::remove_file(&socket).unwrap();
    let mut daemon = disk.spawn_up(&flag);
    assert_eq!(daemon.ready(), format!("socket={}", socket.display()));
    assert_same(&Driver::connect(&socket).read(0, 1), &[0; BLOCK]);
    daemon.stop();
}

#[test]
fn a_service_tells_systemd_when_it_is_ready_and_shares_a_socket_only_where_a_group_is_meant_to() {
    for (folder_mode, socket_mode) in [(0o2750, 0o660), (0o750, 0o700)] {
        let (dir, run) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        fs::set_permissions(&run, PermissionsExt::from_mode(folder_mode)).unwrap();
        let (notices, socket) = (run.path().join("notify"), run.path().join("disk.sock"));
        let systemd = UnixDatagram::bind(&notices).unwrap();
        systemd.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut up = std::process::Command::new(binary());
        up.args(["up", "--memory", "--dir"]).arg(dir.path()).arg("--socket").arg(&socket);
        let _daemon = Process::spawn(up.env("NOTIFY_SOCKET", notices));
        let mut notice = [0; 7];
        systemd.recv(&mut notice).unwrap();
        assert_eq!(
            (&notice, socket.metadata().unwrap().permissions().mode() & 0o777),
            (b"READY=1", socket_mode)
        );
    }
}

#[test]
fn output_that_cannot_be_written_is_a_failure() {
    let mut command = std::process::Command::new(binary());
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    let output = command.arg("openapi").stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("could not be written"));
}

#[test]
fn an_attach_that_is_refused_leaves_up_its_volume() {
    let mut disk = disk("");
    disk.stop();
    assert!(disk.spawn("volume attach disk --to api").refusal().contains("choose another name"));
    assert_eq!(disk.status()["volumes"][0]["attached"]["device"], "up");
}
