//! Runs each section of the runbook as the page prints it.
//!
//! A section has a script here, named after its anchor, which may use all of `manual.sh`. The
//! script's `before_1` brings about the failure that the first block of commands meets, its
//! `before_2` runs before the second if it has one, and so on. Its `verify` checks the outcome.

use std::fs;
use std::path::PathBuf;

use vhost_nvme_tests::harness::workspace;

use crate::manual::{anchor, run_in_machine};

/// How the page marks a command that reports a loss by its exit status.
const FAILS: &str = "# exits with 1";

struct Section {
    anchor: String,
    /// Its blocks of shell commands.
    blocks: Vec<String>,
}

fn sections() -> Vec<Section> {
    let page = fs::read_to_string(workspace().join("docs/runbook.md")).unwrap();
    let parse = |text: &str| {
        let blocks = text.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
        Section {
            anchor: anchor(&format!("# {}", text.lines().next().unwrap())).unwrap(),
            blocks: blocks.map(str::to_owned).collect(),
        }
    };
    page.split("\n## ").skip(1).map(parse).collect()
}

fn script_of(anchor: &str) -> PathBuf {
    workspace().join(format!("tests/driver/runbook/{anchor}.sh"))
}

/// A line of the page as the shell is to run it.
fn command(line: &str) -> String {
    let line = line.replace(" DIR", " $DIR");
    match line.strip_suffix(FAILS) {
        Some(command) => format!("status=0; {command} || status=$?; ((status == 1))\n"),
        None => line + "\n",
    }
}

fn follow(anchor: &str) {
    let section = sections().into_iter().find(|section| section.anchor == anchor).unwrap();
    assert!(!section.blocks.is_empty(), "the section has no commands");
    let mut script = format!("DIR=~/disk\n{}", fs::read_to_string(script_of(anchor)).unwrap());
    for (number, block) in (1..).zip(&section.blocks) {
        script += &format!("if declare -F before_{number}; then before_{number}; fi\n");
        script.extend(block.lines().map(command));
    }
    run_in_machine(&(script + "verify\n"));
}

#[test]
fn every_section_has_a_test() {
    for Section { anchor, .. } in sections() {
        assert!(include_str!("mod.rs").contains(&format!("follow({anchor:?})")), "{anchor}");
    }
}

#[test]
fn a_target_is_lost() {
    follow("a-target-is-lost");
}

#[test]
fn a_disk_is_full() {
    follow("a-disk-is-full");
}

#[test]
fn the_catalog_is_lost() {
    follow("the-catalog-is-lost");
}

#[test]
fn a_backup_is_restored() {
    follow("a-backup-is-restored");
}
