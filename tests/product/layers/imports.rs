//! Which file of a crate uses which, read from its source.

use std::collections::{BTreeMap, BTreeSet};

use syn::visit::{self, Visit};

/// A module's path, or a path as it is written.
type Names = Vec<String>;
/// For each file, the other files whose items it names.
pub(super) type Graph = BTreeMap<String, BTreeSet<String>>;

#[derive(Default)]
struct Module {
    file: String,
    /// What each imported name stands for.
    imports: BTreeMap<String, Names>,
    globs: Vec<Names>,
    items: BTreeSet<String>,
    /// The paths in its code and in its private imports.
    used: Vec<Names>,
    exported: Vec<Names>,
}

/// A crate without its test-only code.
pub(super) struct Crate<'a> {
    read: &'a dyn Fn(&str) -> Option<String>,
    modules: BTreeMap<Names, Module>,
    /// The module that is being read.
    at: Names,
}

impl<'a> Crate<'a> {
    /// Reads the crate that starts at the file `root`. Paths are relative to its `src`.
    pub(super) fn read(root: &str, read: &'a dyn Fn(&str) -> Option<String>) -> Self {
        let mut this = Self { read, modules: BTreeMap::new(), at: Vec::new() };
        this.read_file(root);
        this
    }

    /// Returns what each file uses. A re-export leads on to the file that defines the item.
    pub(super) fn uses(&self) -> Graph {
        self.graph(|module| &module.used)
    }

    /// Returns what each file only passes on with `pub use`.
    pub(super) fn exports(&self) -> Graph {
        self.graph(|module| &module.exported)
    }

    fn graph(&self, paths: impl Fn(&Module) -> &Vec<Names>) -> Graph {
        let mut graph = Graph::new();
        for (at, module) in &self.modules {
            let homes = paths(module).iter().filter_map(|path| self.resolve(at, path, 0));
            // Naming a module uses nothing yet: the paths that go through it do.
            let files = homes.filter(|home| !home.1).map(|home| self.modules[&home.0].file.clone());
            let others = files.filter(|file| *file != module.file);
            graph.entry(module.file.clone()).or_default().extend(others);
        }
        graph
    }

    /// Returns the module that defines `path`, and whether `path` is that module itself.
    fn resolve(&self, from: &Names, path: &[String], depth: usize) -> Option<(Names, bool)> {
        let Some((name, rest)) = path.split_first() else { return Some((from.clone(), true)) };
        let module = self.modules.get(from).filter(|_| depth < 16)?;
        let child = [from, std::slice::from_ref(name)].concat();
        let next = match name.as_str() {
            "crate" => Vec::new(),
            "self" => from.clone(),
            "super" => from.split_last()?.1.to_vec(),
            _ if self.modules.contains_key(&child) && !rest.is_empty() => child,
            _ if module.items.contains(name) => return Some((from.clone(), false)),
            _ if self.modules.contains_key(&child) => child,
            _ => {
                let import = module.imports.get(name).filter(|target| target[0] != *name);
                if let Some(target) = import {
                    return self.resolve(from, &[target, rest].concat(), depth + 1);
                }
                let mut globs = module.globs.iter().filter(|glob| glob[0] != *name);
                return globs
                    .find_map(|glob| self.resolve(from, &[glob, path].concat(), depth + 4));
            }
        };
        self.resolve(&next, rest, depth)
    }

    fn read_file(&mut self, file: &str) {
        let source = (self.read)(file).unwrap_or_else(|| panic!("{file} cannot be read"));
        self.here().file = file.into();
        self.visit_file(&syn::parse_file(&source).unwrap());
    }

    fn here(&mut self) -> &mut Module {
        self.modules.entry(self.at.clone()).or_default()
    }

    fn read_use(&mut self, mut path: Names, tree: &syn::UseTree, is_export: bool) {
        let (original, name) = match tree {
            syn::UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.read_use(path, &step.tree, is_export);
            }
            syn::UseTree::Group(group) => {
                return group
                    .items
                    .iter()
                    .for_each(|one| self.read_use(path.clone(), one, is_export));
            }
            syn::UseTree::Glob(_) => return self.here().globs.push(path),
            syn::UseTree::Name(one) => (&one.ident, None),
            syn::UseTree::Rename(one) => (&one.ident, Some(one.rename.to_string())),
        };
        if original != "self" {
            path.push(original.to_string());
        }
        let module = self.here();
        module.imports.insert(name.unwrap_or_else(|| path.last().unwrap().clone()), path.clone());
        if is_export { &mut module.exported } else { &mut module.used }.push(path);
    }
}

fn is_for_tests(attributes: &[syn::Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.filter(|list| list.path.is_ident("cfg")).any(|list| list.tokens.to_string() == "test")
}

/// Returns the names and `::` among a macro's tokens as paths, leaving out its string literals.
fn paths_in(tokens: syn::parse::ParseStream<'_>) -> syn::Result<Vec<Names>> {
    tokens.step(|start| {
        let mut paths: Vec<Names> = Vec::new();
        let mut cursors = vec![*start];
        let mut end = None;
        while let Some(mut cursor) = cursors.pop() {
            let (mut colons, mut is_member) = (0, false);
            while let Some((_, after)) = cursor.token_tree() {
                if let Some((inside, ..)) = cursor.any_group() {
                    cursors.push(inside);
                } else if let Some((name, _)) = cursor.ident() {
                    match paths.last_mut() {
                        Some(path) if colons == 2 => path.push(name.to_string()),
                        _ if is_member => {}
                        _ => paths.push(vec![name.to_string()]),
                    }
                }
                let mark = cursor.punct().map(|(mark, _)| mark.as_char());
                colons = if mark == Some(':') { colons + 1 } else { 0 };
                is_member = mark == Some('.');
                cursor = after;
            }
            end.get_or_insert(cursor);
        }
        Ok((paths, end.unwrap()))
    })
}

impl Visit<'_> for Crate<'_> {
    fn visit_item(&mut self, item: &syn::Item) {
        use syn::Item::*;
        let (attributes, name) = match item {
            Const(it) => (&it.attrs, Some(&it.ident)),
            Enum(it) => (&it.attrs, Some(&it.ident)),
            Fn(it) => (&it.attrs, Some(&it.sig.ident)),
            Static(it) => (&it.attrs, Some(&it.ident)),
            Struct(it) => (&it.attrs, Some(&it.ident)),
            Trait(it) => (&it.attrs, Some(&it.ident)),
            Type(it) => (&it.attrs, Some(&it.ident)),
            Macro(it) => (&it.attrs, it.ident.as_ref()),
            Impl(it) => (&it.attrs, None),
            Mod(it) => (&it.attrs, None),
            Use(it) => (&it.attrs, None),
            _ => return visit::visit_item(self, item),
        };
        if is_for_tests(attributes) {
            return;
        }
        self.here().items.extend(name.map(ToString::to_string));
        // A macro that stands among items may define any of the types that it names.
        if let Macro(call @ syn::ItemMacro { ident: None, .. }) = item {
            let paths = call.mac.parse_body_with(paths_in).unwrap();
            let names = paths.into_iter().filter(|path| path.len() == 1).flatten();
            let module = self.here();
            let is_type = |name: &String| name.starts_with(char::is_uppercase);
            module
                .items
                .extend(names.filter(is_type).filter(|name| !module.imports.contains_key(name)));
        }
        visit::visit_item(self, item);
    }

    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        let outer_file = self.here().file.clone();
        self.at.push(module.ident.to_string());
        if let Some((_, items)) = &module.content {
            self.here().file = outer_file;
            items.iter().for_each(|item| self.visit_item(item));
        } else {
            let [flat, nested] = [".rs", "/mod.rs"].map(|ending| self.at.join("/") + ending);
            self.read_file(if (self.read)(&flat).is_some() { &flat } else { &nested });
        }
        self.at.pop();
    }

    fn visit_item_use(&mut self, import: &syn::ItemUse) {
        self.read_use(Vec::new(), &import.tree, !matches!(import.vis, syn::Visibility::Inherited));
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.here().used.extend(call.parse_body_with(paths_in).unwrap());
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.here()
                .used
                .push(path.segments.iter().map(|part| part.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }
}
