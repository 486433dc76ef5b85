//! `cargo xtask structure`: checks of the source that need no build. No modules of a crate may
//! import each other in a circle, and no manifest may list a dependency that is not used.

mod circles;
mod dependencies;
mod modules;
mod parse;
mod resolve;
#[cfg(test)]
mod tests;
mod tokens;

use anyhow::{Result, ensure};
use vhost_nvme_tests::harness::workspace;

use crate::packages;

pub fn run() -> Result<()> {
    let packages = packages::list()?;
    let mut problems = Vec::new();
    for package in &packages {
        for root in &package.crate_roots {
            let tree = parse::read_crate(root)?;
            for circle in circles::find(&tree) {
                problems.push(format!("{}: {}", package.name, circle.describe(workspace())));
            }
        }
    }
    let folders: Vec<_> = packages.into_iter().map(|package| package.folder).collect();
    problems.extend(dependencies::find_unused(workspace(), &folders)?);
    ensure!(problems.is_empty(), "the structure has these problems:\n\n{}", problems.join("\n\n"));
    Ok(())
}
