//! The help of every command.

use std::os::unix::process::CommandExt;
use std::process::Command;

use vhost_nvme_tests::harness::{Process, binary};

use super::compare::assert_golden;

/// The help of one command.
pub struct Page {
    /// The words that name the command, such as `volume create`. Empty for the program itself.
    pub command: String,
    pub text: String,
}

/// The help of the program and of all the commands that it leads to, in the order listed.
pub fn all_pages() -> Vec<Page> {
    let mut pages = Vec::new();
    walk("", &mut pages);
    pages
}

fn walk(command: &str, pages: &mut Vec<Page>) {
    // No stream is a terminal, so the environment alone decides the width and the colours.
    let mut program = Command::new(binary());
    program.arg0("vhost-nvme").env_clear().env("COLUMNS", "100");
    let text = Process::spawn(program.args(command.split_whitespace()).arg("--help")).success();
    let names = subcommands(&text);
    pages.push(Page { command: command.to_owned(), text });
    for name in names {
        walk(format!("{command} {name}").trim(), pages);
    }
}

/// The names under the heading `Commands:`, except the generated `help`.
fn subcommands(help: &str) -> Vec<String> {
    let section = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let mut names = Vec::new();
    for line in section.take_while(|line| line.starts_with("  ")) {
        // A description that continues from the line above is indented further, and has no name.
        let name = line[2..].split(' ').next().unwrap();
        if !name.is_empty() && name != "help" {
            names.push(name.to_owned());
        }
    }
    names
}

#[test]
fn the_help_of_every_command_is_unchanged() {
    let pages = all_pages();
    assert!(pages.iter().any(|page| page.command == "volume create"), "the walk missed commands");
    let mut text = String::new();
    for page in pages {
        text += format!("## vhost-nvme {}", page.command).trim_end();
        text += "\n";
        for line in page.text.lines() {
            text += line.trim_end();
            text += "\n";
        }
    }
    assert_golden("help.txt", &text);
}
