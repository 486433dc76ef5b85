//! Follows the manual's links, and runs its commands: each block in a machine of its own, which
//! `manual.sh` makes.

use std::fs;
use std::path::{Path, PathBuf};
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
    run_in_machine(&script);
}

/// Runs a script after `manual.sh`, in namespaces and a home directory of its own.
pub fn run_in_machine(script: &str) {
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

fn pages() -> impl Iterator<Item = PathBuf> {
    let files = fs::read_dir(workspace().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = files.filter(|path| path.extension().is_some_and(|it| it == "md"));
    pages.chain([workspace().join("README.md")])
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// The name by which a link finds a line, if that is a heading.
pub fn anchor(line: &str) -> Option<String> {
    let title = line.strip_prefix('#')?.trim_start_matches('#').trim().to_lowercase();
    Some(title.replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), ""))
}

#[test]
fn every_link_in_the_manual_leads_somewhere_and_the_readme_names_every_page() {
    let (readme, mut count, mut broken) = (prose(&workspace().join("README.md")), 0, Vec::new());
    for page in pages() {
        let (text, name) = (prose(&page), page.file_name().unwrap().to_str().unwrap());
        assert!(name == "README.md" || readme.contains(&format!("(docs/{name})")), "{name}");
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let file = page.with_file_name(if file.is_empty() { name } else { file });
            let has_heading = || prose(&file).lines().filter_map(anchor).any(|it| it == heading);
            if !(file.exists() && (heading.is_empty() || has_heading())) {
                broken.push(format!("{name}: {link}"));
            }
            count += 1;
        }
    }
    assert!(broken.is_empty() && count >= 80, "of {count} links, these are broken: {broken:#?}");
}

#[test]
fn every_command_of_ours_in_the_manual_works() {
    let mut count = 0;
    // The runbook's commands need a failure first, which its own tests bring about.
    for page in pages().filter(|page| !page.ends_with("runbook.md")) {
        let text = fs::read_to_string(page).unwrap();
        let blocks = text.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
        let is_ours = |line: &str| line.starts_with("vhost-nvme ") || line.starts_with("$zone ");
        count += blocks.filter(|block| block.lines().any(is_ours)).map(run).count();
    }
    assert!(count >= 15, "only {count} blocks were found");
}
