//! A crate's tree of modules, with the names that each defines, imports and uses.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

/// An index into [`Tree::modules`].
pub type ModuleId = usize;

pub const ROOT: ModuleId = 0;

pub struct Tree {
    pub modules: Vec<Module>,
}

#[derive(Default)]
pub struct Module {
    /// The names that lead to it from the crate's root.
    pub path: Vec<String>,
    pub parent: Option<ModuleId>,
    pub file: PathBuf,
    pub children: BTreeMap<String, ModuleId>,
    /// The names of the types, functions, constants and macros that it defines.
    pub items: BTreeSet<String>,
    /// The names of its functions' parameters and local variables.
    pub variables: BTreeSet<String>,
    pub imports: Vec<Import>,
    /// The paths in its code, outside of `use` items.
    pub inline_paths: Vec<SourcePath>,
}

/// A path as it is written, such as `super::queue::Entry`.
pub struct SourcePath {
    pub segments: Vec<String>,
    pub line: usize,
}

/// One leaf of a `use` item.
pub struct Import {
    pub path: SourcePath,
    /// The name that it binds, or `None` for a glob.
    pub name: Option<String>,
    /// Whether it has no `pub`, so that only its module and that one's descendants see it.
    pub is_private: bool,
}

impl Tree {
    /// The modules from the root down to `module`, both included.
    pub fn lineage(&self, module: ModuleId) -> Vec<ModuleId> {
        let mut lineage: Vec<_> =
            std::iter::successors(Some(module), |&id| self.modules[id].parent).collect();
        lineage.reverse();
        lineage
    }
}
