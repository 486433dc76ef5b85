//! Finds modules that import each other, directly or in a circle.
//!
//! Only siblings are compared, each together with all of its descendants. So a module and its own
//! parent may use each other.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::modules::{ModuleId, SourcePath, Tree};
use super::resolve;

/// Siblings that can each reach all the others through imports. Circles that share a module are
/// reported as one.
pub struct Circle {
    modules: Vec<String>,
    /// Every edge among them.
    edges: Vec<Edge>,
}

/// One module's use of a sibling, with the first place where that happens.
#[derive(Clone)]
struct Edge {
    from: String,
    to: String,
    file: PathBuf,
    line: usize,
    /// The path that is written there.
    text: String,
}

/// The edges, by the module that imports and then by the one that is imported.
type Graph = BTreeMap<ModuleId, BTreeMap<ModuleId, Edge>>;

impl Circle {
    /// A heading and a line for each edge. Files are named relative to `base`.
    pub fn describe(&self, base: &Path) -> String {
        let mut description = format!("these import each other: {}", self.modules.join(", "));
        for Edge { from, to, file, line, text } in &self.edges {
            let file = file.strip_prefix(base).unwrap_or(file).display();
            description += &format!("\n  {from} -> {to}  {file}:{line}  {text}");
        }
        description
    }
}

pub fn find(tree: &Tree) -> Vec<Circle> {
    let graph = sibling_graph(tree);
    let mut groups = BTreeSet::new();
    for &module in graph.keys() {
        let mut group = reachable(&graph, module);
        group.retain(|&other| reachable(&graph, other).contains(&module));
        if !group.is_empty() {
            groups.insert(group);
        }
    }

    let mut circles = Vec::new();
    for group in groups {
        let mut edges = Vec::new();
        for from in &group {
            edges.extend(group.iter().filter_map(|to| graph[from].get(to)).cloned());
        }
        let modules = group.iter().map(|&module| name(tree, module)).collect();
        circles.push(Circle { modules, edges });
    }
    circles
}

fn name(tree: &Tree, module: ModuleId) -> String {
    tree.modules[module].path.join("::")
}

fn sibling_graph(tree: &Tree) -> Graph {
    let mut graph = Graph::new();
    for (id, module) in tree.modules.iter().enumerate() {
        for import in &module.imports {
            for used in resolve::import(tree, id, import) {
                add_edge(&mut graph, tree, id, used, &import.path);
            }
        }
        for path in &module.inline_paths {
            for used in resolve::inline_path(tree, id, &path.segments) {
                add_edge(&mut graph, tree, id, used, path);
            }
        }
    }
    graph
}

/// Adds an edge between the two siblings that contain `user` and `used`. There are none if one of
/// these contains the other.
fn add_edge(graph: &mut Graph, tree: &Tree, user: ModuleId, used: ModuleId, path: &SourcePath) {
    let mut pairs = tree.lineage(user).into_iter().zip(tree.lineage(used));
    let Some((from, to)) = pairs.find(|(from, to)| from != to) else { return };
    graph.entry(from).or_default().entry(to).or_insert_with(|| Edge {
        from: name(tree, from),
        to: name(tree, to),
        file: tree.modules[user].file.clone(),
        line: path.line,
        text: path.segments.join("::"),
    });
}

/// The modules that one or more edges lead to from `start`.
fn reachable(graph: &Graph, start: ModuleId) -> BTreeSet<ModuleId> {
    let mut found = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(module) = pending.pop() {
        let Some(edges) = graph.get(&module) else { continue };
        for &next in edges.keys() {
            if found.insert(next) {
                pending.push(next);
            }
        }
    }
    found
}
