//! The source's own structure: imports go one way, and no files or directories import each other in a cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};

/// A module by its path from the crate's root, such as `["view", "stage"]`.
type Module = Vec<String>;

/// The top modules of each are layers, in the order in which its root file declares them.
const CRATES: [&str; 5] = ["store", "sandbox", "rules", "engine", "cli"];

#[derive(Default)]
struct SourceFile {
    /// The modules that it declares, in their order.
    children: Vec<String>,
    /// Every path that it spells outside its tests, but for its re-exports.
    paths: Vec<Vec<String>>,
    /// The path behind each name that it re-exports.
    exports: BTreeMap<String, Vec<String>>,
}

fn flatten(tree: &syn::UseTree, above: &[String], found: &mut Vec<(String, Vec<String>)>) {
    let below = |name: &syn::Ident| [above, &[name.to_string()]].concat();
    match tree {
        syn::UseTree::Path(path) => flatten(&path.tree, &below(&path.ident), found),
        syn::UseTree::Name(name) => found.push((name.ident.to_string(), below(&name.ident))),
        syn::UseTree::Rename(name) => found.push((name.rename.to_string(), below(&name.ident))),
        syn::UseTree::Glob(_) => found.push((String::new(), above.to_vec())),
        syn::UseTree::Group(group) => group.items.iter().for_each(|item| flatten(item, above, found)),
    }
}

impl Visit<'_> for SourceFile {
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if item.content.is_none() {
            self.children.push(item.ident.to_string());
        } else if item.ident != "tests" {
            visit::visit_item_mod(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let mut found = Vec::new();
        flatten(&item.tree, &[], &mut found);
        match item.vis {
            syn::Visibility::Inherited => self.paths.extend(found.into_iter().map(|(_, path)| path)),
            _ => self.exports.extend(found),
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }
}

struct Crate(BTreeMap<Module, SourceFile>);

impl Crate {
    fn read(source: &Path) -> Self {
        let files = walkdir::WalkDir::new(source).into_iter().map(|entry| entry.unwrap().into_path());
        let parse = |path: PathBuf| {
            let relative = path.strip_prefix(source).unwrap().with_extension("");
            let names = relative.iter().map(|name| name.to_str().unwrap().to_owned());
            let mut file = SourceFile::default();
            file.visit_file(&syn::parse_file(&std::fs::read_to_string(&path).unwrap()).unwrap());
            (names.filter(|name| !["mod", "lib", "main"].contains(&name.as_str())).collect(), file)
        };
        Self(files.filter(|path| path.extension() == Some("rs".as_ref())).map(parse).collect())
    }

    /// Finds the file that defines what `path` names in `from`. Returns `None` for another crate's item.
    fn resolve(&self, from: &Module, path: &[String]) -> Option<Module> {
        let mut at = from.clone();
        for (position, name) in path.iter().enumerate() {
            let child = [&at[..], std::slice::from_ref(name)].concat();
            match name.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                _ if self.0.contains_key(&child) => at = child,
                _ if self.0[&at].exports.contains_key(name) => {
                    return self.resolve(&at, &self.0[&at].exports[name]);
                }
                _ if position == 0 || self.0[&at].children.contains(name) => return None,
                _ => break,
            }
        }
        Some(at)
    }

    fn imports(&self) -> BTreeMap<&Module, BTreeSet<Module>> {
        let of = |module: &Module, file: &SourceFile| {
            file.paths
                .iter()
                .filter_map(|path| self.resolve(module, path))
                .filter(|to| to != module)
                .collect()
        };
        self.0.iter().map(|(module, file)| (module, of(module, file))).collect()
    }

    /// Lists the imports that lead to a later layer, or to the root, which stands above all layers.
    fn upward_imports(&self) -> Vec<String> {
        let layers = &self.0[&Module::new()].children;
        let rank = |module: &Module| {
            layers.iter().position(|layer| Some(layer) == module.first()).unwrap_or(usize::MAX)
        };
        let mut found = Vec::new();
        for (from, all) in self.imports() {
            let upward = all.iter().filter(|to| rank(to) > rank(from));
            found.extend(upward.map(|to| format!("{} -> {}", from.join("::"), to.join("::"))));
        }
        found
    }

    fn files_in_cycles(&self) -> Vec<String> {
        in_cycles(self.imports().into_iter().map(|(from, all)| (from.clone(), all)).collect())
    }

    /// Lists the entries of any directory that import each other, where a subdirectory stands for all that it holds.
    fn directories_in_cycles(&self) -> Vec<String> {
        let mut among_siblings = BTreeMap::<Module, BTreeSet<Module>>::new();
        for (from, all) in self.imports() {
            for to in all {
                let depth = from.iter().zip(&to).take_while(|(one, other)| one == other).count();
                if depth < from.len().min(to.len()) {
                    among_siblings.entry(from[..=depth].into()).or_default().insert(to[..=depth].into());
                }
            }
        }
        in_cycles(among_siblings)
    }
}

/// Lists the modules that are left when those that only import, or are only imported, have been peeled off.
fn in_cycles(mut left: BTreeMap<Module, BTreeSet<Module>>) -> Vec<String> {
    let is_inner = |left: &BTreeMap<Module, BTreeSet<Module>>, module: &Module| {
        left[module].iter().any(|to| left.contains_key(to)) && left.values().any(|all| all.contains(module))
    };
    while let Some(outer) = left.keys().find(|module| !is_inner(&left, module)).cloned() {
        left.remove(&outer);
    }
    left.keys().map(|module| module.join("::")).collect()
}

fn own_crate(name: &str) -> Crate {
    Crate::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src"))
}

#[test]
fn no_layer_imports_a_later_one() {
    for name in CRATES {
        assert_eq!(own_crate(name).upward_imports(), [""; 0], "in {name}");
    }
}

#[test]
fn no_files_or_directories_import_each_other() {
    for name in CRATES {
        let source = own_crate(name);
        assert_eq!([source.files_in_cycles(), source.directories_in_cycles()].concat(), [""; 0], "in {name}");
    }
}

#[test]
fn directories_can_form_a_cycle_although_no_files_do() {
    let directory = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("lib.rs", "mod a; mod b;"),
        ("a/mod.rs", "mod high; mod low;"),
        ("a/high.rs", "use crate::b::Thing;"),
        ("a/low.rs", ""),
        ("b.rs", "use crate::a::low;"),
    ] {
        std::fs::create_dir_all(directory.path().join("a")).unwrap();
        std::fs::write(directory.path().join(name), text).unwrap();
    }
    let faulty = Crate::read(directory.path());
    assert_eq!(faulty.files_in_cycles(), [""; 0]);
    assert_eq!(faulty.directories_in_cycles(), ["a", "b"]);
}

#[test]
fn both_faults_are_found_however_the_import_is_spelled() {
    for import in
        ["use crate::high::Thing;", "use crate::{Thing as Other};", "fn f(_: super::high::Thing) {}"]
    {
        let directory = tempfile::tempdir().unwrap();
        let root = "mod low; mod high; pub use high::Thing;";
        for (name, text) in
            [("lib.rs", root), ("low.rs", import), ("high.rs", "use crate::low; pub struct Thing;")]
        {
            std::fs::write(directory.path().join(name), text).unwrap();
        }
        let faulty = Crate::read(directory.path());
        assert_eq!(faulty.upward_imports(), ["low -> high"], "{import}");
        assert_eq!(faulty.files_in_cycles(), ["high", "low"], "{import}");
    }
}
