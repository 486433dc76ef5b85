//! Follows a path through re-exports and globs to the module that defines its item.

use std::collections::BTreeSet;

use super::modules::{Import, Module, ModuleId, ROOT, Tree};

/// The modules that `import`, which is in `module`, depends on: each that its path leads through,
/// and the one that defines the item.
pub fn import(tree: &Tree, module: ModuleId, import: &Import) -> BTreeSet<ModuleId> {
    let mut resolver = Resolver { tree, in_progress: Vec::new() };
    let meanings = resolver.path(module, &import.path.segments);
    meanings.into_iter().flat_map(|meaning| meaning.route).collect()
}

/// The same for a path in code.
pub fn inline_path(tree: &Tree, module: ModuleId, segments: &[String]) -> BTreeSet<ModuleId> {
    if let [name] = segments
        && tree.modules[module].variables.contains(name)
    {
        return BTreeSet::new();
    }
    let mut resolver = Resolver { tree, in_progress: Vec::new() };
    let mut meanings = resolver.path(module, segments);
    // Code cannot use a module as a value or a type, so a function of the same name is meant.
    if segments.len() == 1 || meanings.iter().any(|meaning| meaning.module.is_none()) {
        meanings.retain(|meaning| meaning.module.is_none());
    }
    meanings.into_iter().flat_map(|meaning| meaning.route).collect()
}

/// One thing that a name stands for. A module and a function may have the same name.
struct Meaning {
    /// The module that it is, or `None` for any other item.
    module: Option<ModuleId>,
    /// The modules that lead to it.
    route: Vec<ModuleId>,
}

impl Meaning {
    fn module(id: ModuleId) -> Self {
        Self { module: Some(id), route: vec![id] }
    }

    fn item_in(id: ModuleId) -> Self {
        Self { module: None, route: vec![id] }
    }
}

struct Resolver<'a> {
    tree: &'a Tree,
    /// The imports that are being followed. Globs may lead back to themselves.
    in_progress: Vec<&'a Import>,
}

impl<'a> Resolver<'a> {
    /// What a path means in `start`. It has no meaning if it starts in another crate.
    fn path(&mut self, start: ModuleId, segments: &[String]) -> Vec<Meaning> {
        let mut scope = start;
        let mut route = Vec::new();
        let mut meanings = Vec::new();
        for (index, segment) in segments.iter().enumerate() {
            meanings = match segment.as_str() {
                "crate" => vec![Meaning::module(ROOT)],
                "self" => vec![Meaning::module(scope)],
                "super" => Vec::from_iter(self.tree.modules[scope].parent.map(Meaning::module)),
                name => self.name(scope, name, start),
            };
            if meanings.is_empty() && index > 0 {
                // A macro made it, or it comes from another crate through a glob.
                meanings.push(Meaning::item_in(scope));
            }
            let inner = meanings.iter().find_map(|it| Some((it.module?, &it.route)));
            match inner {
                Some((module, inner_route)) if index + 1 < segments.len() => {
                    scope = module;
                    route.extend(inner_route);
                }
                // Any segments that remain name a variant or an associated item.
                _ => break,
            }
        }
        for meaning in &mut meanings {
            meaning.route.extend(&route);
        }
        meanings
    }

    /// What `name` means in `scope`, to code in `user`.
    fn name(&mut self, scope: ModuleId, name: &str, user: ModuleId) -> Vec<Meaning> {
        let module: &'a Module = &self.tree.modules[scope];
        let mut meanings = Vec::from_iter(module.children.get(name).copied().map(Meaning::module));
        if module.items.contains(name) {
            meanings.push(Meaning::item_in(scope));
        }
        let sees_private = self.tree.lineage(user).contains(&scope);
        let visible = || module.imports.iter().filter(|import| sees_private || !import.is_private);
        for import in visible().filter(|import| import.name.as_deref() == Some(name)) {
            meanings.extend(self.follow(scope, import, name));
        }
        // Every other definition of a name hides what a glob brings.
        if meanings.is_empty() {
            for glob in visible().filter(|import| import.name.is_none()) {
                meanings.extend(self.follow(scope, glob, name));
            }
        }
        meanings
    }

    /// What an import of `scope` brings under `name`.
    fn follow(&mut self, scope: ModuleId, import: &'a Import, name: &str) -> Vec<Meaning> {
        if self.in_progress.iter().any(|&other| std::ptr::eq(other, import)) {
            return Vec::new();
        }
        self.in_progress.push(import);
        let mut meanings = self.path(scope, &import.path.segments);
        if import.name.is_none() {
            for source in std::mem::take(&mut meanings) {
                let Some(module) = source.module else { continue };
                for mut meaning in self.name(module, name, scope) {
                    meaning.route.extend(&source.route);
                    meanings.push(meaning);
                }
            }
        } else if meanings.is_empty() {
            // It comes from another crate.
            meanings.push(Meaning::item_in(scope));
        }
        self.in_progress.pop();
        meanings
    }
}
