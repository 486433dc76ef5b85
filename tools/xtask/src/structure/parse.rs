//! Reads a crate's source files into a [`Tree`], leaving out what only tests compile.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use proc_macro2::TokenTree;
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Ident, Item, Lit, Meta, Token, UseTree, Visibility};

use super::modules::{Import, Module, ModuleId, ROOT, SourcePath, Tree};
use super::tokens;

pub fn read_crate(root: &Path) -> Result<Tree> {
    let mut reader = Reader {
        tree: Tree { modules: vec![Module { file: root.to_owned(), ..Module::default() }] },
        current: ROOT,
        folder: root.with_file_name(""),
        in_test_code: false,
        error: None,
    };
    reader.visit_file(&parse_file(root)?);
    match reader.error {
        Some(error) => Err(error),
        None => Ok(reader.tree),
    }
}

fn parse_file(file: &Path) -> Result<syn::File> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file:?}"))?;
    syn::parse_file(&text)
        .map_err(|error| anyhow!("{}:{}: {error}", file.display(), error.span().start().line))
}

/// Whether a `cfg` condition can hold only in a test build. One such as `any(test, feature = "x")`
/// can hold in others, so its code is checked.
fn requires_test(condition: &Meta) -> bool {
    let Meta::List(list) = condition else { return condition.path().is_ident("test") };
    let Ok(parts) = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated) else {
        return false;
    };
    if list.path.is_ident("cfg") || list.path.is_ident("all") {
        parts.iter().any(requires_test)
    } else {
        list.path.is_ident("any") && parts.iter().all(requires_test)
    }
}

fn is_test_only(attribute: &Attribute) -> bool {
    attribute.path().is_ident("cfg") && requires_test(&attribute.meta)
}

/// The value of a `#[path]` attribute.
fn explicit_path(attributes: &[Attribute]) -> Option<String> {
    let attribute = attributes.iter().find(|attribute| attribute.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => Some(text.value()),
        _ => None,
    }
}

/// The names that an item defines.
fn defined_names(item: &Item) -> Vec<String> {
    let name = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        Item::Union(item) => &item.ident,
        Item::Macro(syn::ItemMacro { ident: Some(name), .. }) => name,
        // Macros are not expanded. One that stands for an item is taken to define each capitalised
        // name at the top level of its arguments.
        Item::Macro(call) => {
            let mut names = Vec::new();
            for token in call.mac.tokens.clone() {
                if let TokenTree::Ident(name) = token
                    && name.to_string().starts_with(char::is_uppercase)
                {
                    names.push(name.to_string());
                }
            }
            return names;
        }
        _ => return Vec::new(),
    };
    vec![name.to_string()]
}

struct Reader {
    tree: Tree,
    current: ModuleId,
    /// Where the files of the current module's children are.
    folder: PathBuf,
    /// Set by a `cfg(test)` attribute, which is visited first, until the end of what it is on.
    in_test_code: bool,
    /// The first failure. A visitor cannot return one.
    error: Option<anyhow::Error>,
}

impl Reader {
    fn module(&mut self) -> &mut Module {
        &mut self.tree.modules[self.current]
    }

    /// Visits a piece of syntax that may have attributes, and returns whether it is outside tests.
    fn scoped(&mut self, visit: impl FnOnce(&mut Self)) -> bool {
        if self.in_test_code {
            return false;
        }
        visit(self);
        !std::mem::take(&mut self.in_test_code)
    }

    fn read_module(&mut self, declaration: &syn::ItemMod) -> Result<()> {
        let name = declaration.ident.to_string();
        let mut folder = self.folder.join(&name);
        let mut file = self.module().file.clone();
        if declaration.content.is_none() {
            if let Some(path) = explicit_path(&declaration.attrs) {
                file.set_file_name(path);
                folder = file.with_file_name("");
            } else if folder.with_extension("rs").exists() {
                file = folder.with_extension("rs");
            } else {
                file = folder.join("mod.rs");
            }
        }

        let parent = self.current;
        let child = self.tree.modules.len();
        let mut path = self.module().path.clone();
        path.push(name.clone());
        self.module().children.insert(name, child);
        let module = Module { path, parent: Some(parent), file: file.clone(), ..Module::default() };
        self.tree.modules.push(module);

        let parents_folder = std::mem::replace(&mut self.folder, folder);
        self.current = child;
        match &declaration.content {
            Some((_, items)) => {
                for item in items {
                    self.visit_item(item);
                }
            }
            None => self.visit_file(&parse_file(&file)?),
        }
        self.current = parent;
        self.folder = parents_folder;
        Ok(())
    }

    /// Records each leaf of a `use` item. `prefix` is the path that leads to `tree`.
    fn read_use(&mut self, tree: &UseTree, prefix: &[String], is_private: bool) {
        let mut segments = prefix.to_vec();
        let (leaf, alias): (&Ident, Option<&Ident>) = match tree {
            UseTree::Path(path) => {
                segments.push(path.ident.to_string());
                return self.read_use(&path.tree, &segments, is_private);
            }
            UseTree::Group(group) => {
                for branch in &group.items {
                    self.read_use(branch, prefix, is_private);
                }
                return;
            }
            UseTree::Glob(glob) => {
                let path = SourcePath { segments, line: glob.star_token.span.start().line };
                return self.module().imports.push(Import { path, name: None, is_private });
            }
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(&leaf.rename)),
        };
        if leaf != "self" {
            segments.push(leaf.to_string());
        }
        let name = alias.map(Ident::to_string).or_else(|| segments.last().cloned());
        let path = SourcePath { segments, line: leaf.span().start().line };
        self.module().imports.push(Import { path, name, is_private });
    }

    fn read_tokens(&mut self, stream: &proc_macro2::TokenStream) {
        if !self.in_test_code {
            let paths = tokens::paths(stream.clone()).into_iter().map(|found| found.path);
            self.module().inline_paths.extend(paths);
        }
    }
}

impl Visit<'_> for Reader {
    fn visit_attribute(&mut self, attribute: &Attribute) {
        self.in_test_code |= is_test_only(attribute);
        if let Meta::List(list) = &attribute.meta {
            self.read_tokens(&list.tokens);
        }
    }

    fn visit_item(&mut self, item: &Item) {
        if self.scoped(|reader| visit::visit_item(reader, item)) {
            self.module().items.extend(defined_names(item));
        }
    }

    fn visit_item_mod(&mut self, declaration: &syn::ItemMod) {
        if !declaration.attrs.iter().any(is_test_only)
            && let Err(error) = self.read_module(declaration)
        {
            self.error.get_or_insert(error);
        }
    }

    /// A `use` inside a function is treated as if it were at the top of the module.
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if item.leading_colon.is_none() && !item.attrs.iter().any(is_test_only) {
            self.read_use(&item.tree, &[], matches!(item.vis, Visibility::Inherited));
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if !self.in_test_code
            && path.leading_colon.is_none()
            && let Some(first) = path.segments.first()
        {
            let segments = path.segments.iter().map(|it| it.ident.to_string()).collect();
            let line = first.ident.span().start().line;
            self.module().inline_paths.push(SourcePath { segments, line });
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.read_tokens(&call.tokens);
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        let name = pattern.ident.to_string();
        // The parser cannot tell a constant from a new variable, but the case of its name can.
        if !name.starts_with(char::is_uppercase) {
            self.module().variables.insert(name);
        } else {
            self.visit_path(&pattern.ident.clone().into());
        }
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_impl_item(&mut self, item: &syn::ImplItem) {
        self.scoped(|reader| visit::visit_impl_item(reader, item));
    }

    fn visit_trait_item(&mut self, item: &syn::TraitItem) {
        self.scoped(|reader| visit::visit_trait_item(reader, item));
    }

    fn visit_foreign_item(&mut self, item: &syn::ForeignItem) {
        self.scoped(|reader| visit::visit_foreign_item(reader, item));
    }

    fn visit_fn_arg(&mut self, argument: &syn::FnArg) {
        self.scoped(|reader| visit::visit_fn_arg(reader, argument));
    }

    fn visit_field(&mut self, field: &syn::Field) {
        self.scoped(|reader| visit::visit_field(reader, field));
    }

    fn visit_field_value(&mut self, field: &syn::FieldValue) {
        self.scoped(|reader| visit::visit_field_value(reader, field));
    }

    fn visit_variant(&mut self, variant: &syn::Variant) {
        self.scoped(|reader| visit::visit_variant(reader, variant));
    }

    fn visit_arm(&mut self, arm: &syn::Arm) {
        self.scoped(|reader| visit::visit_arm(reader, arm));
    }

    fn visit_stmt(&mut self, statement: &syn::Stmt) {
        self.scoped(|reader| visit::visit_stmt(reader, statement));
    }
}
