//! Runs the manual's commands: each block in a machine of its own, which `manual.sh` makes.

use std::fs;
use std::process::Command;

use vhost_nvme_tests::harness::{Process, binary, workspace};

/// What the text around a block assumes, by something that the block holds.
const GIVEN: [(&str, &str); 7] = [
    ("--incoming", "remote_disk --device blk"),
    ("volume create logs", "vhost-nvme up --dir ~/disk"),
    ("--dir DIR", "DIR=~/disk; vhost-nvme up --dir $DIR"),
    ("--certificates /srv/fleet", "vhost-nvme certificates /srv/fleet"),
    ("--allow-host HOST", "HOST=$(vhost-nvme host-nqn --dir ~/disk)"),
    ("discovery forget ID", "registered_target"),
    ("$zone", "vhost-nvme discovery --dir /srv/discovery --listen 192.0.2.1:8009"),
];

fn run(block: &str) {
    let given = GIVEN.iter().filter(|(sign, _)| block.contains(sign)).map(|(_, given)| *given);
    let mut script =
        [given.collect(), vec![block]].concat().join("\n").replace("[--json]", "--json");
    for blank in ["--dir DIR", "--allow-host HOST", "/NQN", "forget ID"] {
        let (before, name) = blank.split_at(blank.rfind([' ', '/']).unwrap() + 1);
        script = script.replace(blank, &format!("{before}${name}"));
    }
    let (home, mut unshare) = (tempfile::tempdir().unwrap(), Command::new("unshare"));
    if !rustix::process::geteuid().is_root() {
        unshare.arg("--map-root-user");
    }
    unshare.args(["--net", "--mount", "--pid", "--kill-child", "--mount-proc", "bash", "-c"]);
    unshare.arg(format!("{}\n{script}", include_str!("manual.sh")));
    let _ =
        Process::spawn(unshare.current_dir(&home).env("HOME", home.path()).env("BINARY", binary()))
            .success();
}

#[test]
fn every_command_of_ours_in_the_manual_works() {
    let pages = fs::read_dir(workspace().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|path| path.extension().is_some_and(|it| it == "md"));
    let mut count = 0;
    for page in pages.chain([workspace().join("README.md")]) {
        let text = fs::read_to_string(page).unwrap();
        let blocks = text.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
        let is_ours = |line: &str| line.starts_with("vhost-nvme ") || line.starts_with("$zone ");
        count += blocks.filter(|block| block.lines().any(is_ours)).map(run).count();
    }
    assert!(count >= 15, "only {count} blocks were found");
}
