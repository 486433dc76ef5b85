//! Finds the dependencies that a manifest lists and nothing uses.
//!
//! A package uses a dependency if a path in one of its source files starts with that crate's name.
//! The workspace uses one if a package inherits it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use toml::{Table, Value};

use super::tokens;

const TABLES: [&str; 3] = ["dependencies", "dev-dependencies", "build-dependencies"];

/// A line for each unused dependency of the workspace at `root`, whose packages are in `folders`.
pub fn find_unused(root: &Path, folders: &[PathBuf]) -> Result<Vec<String>> {
    let mut problems = Vec::new();
    let mut inherited = BTreeSet::new();
    for folder in folders {
        let mut used = BTreeSet::new();
        collect_crate_names(folder, &mut used)?;
        let file = folder.join("Cargo.toml");
        let manifest = read_manifest(&file)?;
        for (name, dependency) in dependency_tables(&manifest).into_iter().flatten() {
            if dependency.get("workspace").is_some() {
                inherited.insert(name.clone());
            }
            if !used.contains(&name.replace('-', "_")) {
                let file = file.strip_prefix(root).unwrap_or(&file).display();
                problems.push(format!("{file}: no source file uses the dependency {name}"));
            }
        }
    }

    let manifest = read_manifest(&root.join("Cargo.toml"))?;
    let workspace = manifest.get("workspace").and_then(Value::as_table);
    let workspace = workspace.context("the root's Cargo.toml has no [workspace]")?;
    for (name, _) in dependency_tables(workspace).into_iter().flatten() {
        if !inherited.contains(name) {
            problems.push(format!("Cargo.toml: no package inherits the dependency {name}"));
        }
    }
    Ok(problems)
}

fn read_manifest(file: &Path) -> Result<Table> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file:?}"))?;
    text.parse().with_context(|| format!("cannot parse {file:?}"))
}

/// The tables of dependencies in a manifest, including those for particular platforms.
fn dependency_tables(manifest: &Table) -> Vec<&Table> {
    let mut tables: Vec<_> =
        TABLES.iter().filter_map(|&name| manifest.get(name)?.as_table()).collect();
    if let Some(Value::Table(platforms)) = manifest.get("target") {
        tables.extend(platforms.values().filter_map(Value::as_table).flat_map(dependency_tables));
    }
    tables
}

/// Adds each name that starts a path in a source file under `folder`, except in nested packages.
fn collect_crate_names(folder: &Path, names: &mut BTreeSet<String>) -> Result<()> {
    for entry in fs::read_dir(folder).with_context(|| format!("cannot read {folder:?}"))? {
        let path = entry?.path();
        if path.is_dir() {
            if !path.join("Cargo.toml").exists() {
                collect_crate_names(&path, names)?;
            }
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let stream = fs::read_to_string(&path)?.parse();
            let stream = stream.map_err(|error| anyhow!("cannot parse {path:?}: {error}"))?;
            for mut found in tokens::paths(stream) {
                if found.is_import || found.path.segments.len() > 1 {
                    names.insert(found.path.segments.swap_remove(0));
                }
            }
        }
    }
    Ok(())
}
