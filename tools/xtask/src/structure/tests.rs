//! The checks, on small trees of files.

use std::fs;

use tempfile::TempDir;

use super::{circles, dependencies, parse};

/// Writes files, given as their names and texts, to a new folder.
fn plant(files: &[[&str; 2]]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for [name, text] in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    folder
}

fn describe_circles(files: &[[&str; 2]]) -> Vec<String> {
    let folder = plant(files);
    let tree = parse::read_crate(&folder.path().join("lib.rs")).unwrap();
    circles::find(&tree).iter().map(|circle| circle.describe(folder.path())).collect()
}

/// Whether `a` imports `b`, given that `b` imports `a` and that the root also has `root`.
fn closes_circle(root: &str, a: &str) -> bool {
    let b = "use crate::a; pub struct B; pub fn run() {} make! { pub Made [8] {} }";
    let root = format!("mod a; mod b; {root}");
    !describe_circles(&[["lib.rs", &root], ["a.rs", a], ["b.rs", b]]).is_empty()
}

#[test]
fn a_circle_is_reported_with_a_place_for_each_edge() {
    let found = describe_circles(&[
        ["lib.rs", "mod a; mod b; mod c; mod outside;"],
        ["a.rs", "mod inner;"],
        ["a/inner.rs", "\nuse crate::b::B;"],
        ["b/mod.rs", "pub struct B(super::c::C);"],
        ["c.rs", "pub struct C;\n\nuse crate::{a, outside};"],
        ["outside.rs", ""],
    ]);
    let expected = "these import each other: a, b, c
  a -> b  a/inner.rs:2  crate::b::B
  b -> c  b/mod.rs:1  super::c::C
  c -> a  c.rs:3  crate::a";
    assert_eq!(found, [expected]);
}

#[test]
fn siblings_are_compared_at_every_level() {
    let source = "mod top { mod a { use super::b; } mod b { use crate::top::a; } }";
    let found = describe_circles(&[["lib.rs", source]]);
    assert_eq!(found.len(), 1);
    assert!(found[0].starts_with("these import each other: top::a, top::b\n"), "{found:?}");
}

#[test]
fn a_module_and_its_parent_may_use_each_other() {
    let source = "mod top { use a::A; struct Top; mod a { use super::Top; pub struct A; } }";
    assert_eq!(describe_circles(&[["lib.rs", source]]), [""; 0]);
}

#[test]
fn every_way_to_name_a_sibling_counts() {
    for [root, a] in [
        ["", "use crate::b::*;"],
        ["", "use super::{b::{self as other}};"],
        ["", "fn f() { use crate::b::B; }"],
        ["", "fn f() -> Vec<self::super::b::B> {}"],
        ["", "fn f() { assert!(matches!(x, 0..crate::b::B)); }"],
        ["", "macro_rules! m { () => { $crate::b::run() } }"],
        ["", "#[arg(value_parser = crate::b::run)] struct A;"],
        ["", "#[cfg(not(test))] use crate::b;"],
        ["", "#[cfg(any(test, feature = \"x\"))] use crate::b;"],
        ["", "fn f() { #[cfg(test)] g(); crate::b::run(); }"],
        ["use b::B;", "use super::B;"],
        ["use b::B as Other;", "fn f() { super::Other::new(); }"],
        ["pub use b::*;", "use super::B;"],
        ["pub use b::*;", "use super::Made;"],
        ["pub use b::*; pub use a::*;", "use super::*; fn f() { run(); }"],
        ["mod c { pub use crate::b::B; } use c::B;", "use super::B;"],
    ] {
        assert!(closes_circle(root, a), "{root} {a}");
    }
}

#[test]
fn tests_and_names_that_only_look_alike_do_not_count() {
    for [root, a] in [
        ["", "#[cfg(test)] mod tests;"],
        ["", "#![cfg(test)] use crate::b;"],
        ["", "#[cfg(all(unix, test))] use crate::b;"],
        ["", "impl A { #[cfg(test)] fn f() { crate::b::run(); } }"],
        ["", "struct A { #[cfg(test)] field: crate::b::B }"],
        ["", "fn f() { #[cfg(test)] crate::b::run(); }"],
        ["", "/// See [`crate::b`].\nconst TEXT: &str = \"crate::b::B\";"],
        ["", "use other_crate::b::B;"],
        ["pub use b::*; struct B;", "use super::B;"],
        ["pub use b::*;", "use super::*; fn f(run: u8) -> u8 { run }"],
        ["fn b() {}", "fn f() { super::b(); }"],
    ] {
        assert!(!closes_circle(root, a), "{root} {a}");
    }
}

#[test]
fn a_module_without_a_file_is_an_error() {
    let folder = plant(&[["lib.rs", "mod absent;"]]);
    let error = parse::read_crate(&folder.path().join("lib.rs")).err().unwrap();
    assert!(error.to_string().contains("absent"), "{error}");
}

#[test]
fn unused_dependencies_are_found_in_every_table() {
    let manifest = "
        [dependencies]
        in-macro.workspace = true
        in-group = '1'
        in-comment = '1'
        [dev-dependencies]
        in-test = '1'
        in-nested-package = '1'
        [target.'cfg(unix)'.dependencies]
        variable = '1'";
    let source = "use in_group::{a}; // in_comment::b\nfn f(variable: u8) { m!(in_macro::c); }";
    let root = plant(&[
        ["Cargo.toml", "[workspace.dependencies]\nin-macro = '1'\nspare = '1'"],
        ["one/Cargo.toml", manifest],
        ["one/src/lib.rs", source],
        ["one/tests/test.rs", "use in_test as other;"],
        ["one/nested/Cargo.toml", ""],
        ["one/nested/lib.rs", "use in_nested_package::d;"],
    ]);
    assert_eq!(
        dependencies::find_unused(root.path(), &[root.path().join("one")]).unwrap(),
        [
            "one/Cargo.toml: no source file uses the dependency in-comment",
            "one/Cargo.toml: no source file uses the dependency in-nested-package",
            "one/Cargo.toml: no source file uses the dependency variable",
            "Cargo.toml: no package inherits the dependency spare",
        ]
    );
}
