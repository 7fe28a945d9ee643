//! Rewrites the outputs that people and their tools follow: links, the stub `Makefile`, and indexes for editors.
//! As they were made, those lead to `/src` and `/obj`, which exist only in the sandbox.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use bstr::ByteSlice;
use kbh_rules::indexes::{self, CSCOPE_ARGUMENTS, CSCOPE_DATABASE, CSCOPE_LIST, Format};
use kbh_rules::{Problem, goals, kbuild};
use rustc_hash::FxHashMap;
use serde_json::Value;

use crate::build::Build;
use crate::disk::owned::Written;
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, Tree};
use crate::model::path::{self, OBJECTS, SOURCES, ViewPath};
use crate::settings::spec::BuildSpec;

/// How the paths in a file are to be found.
#[derive(Clone, Copy)]
enum Syntax {
    Stub,
    Index(Format),
}

fn syntax_of(spec: &BuildSpec, path: &ViewPath) -> Option<Syntax> {
    let (directory, name) = path::split(path)?;
    let module = spec.external.as_ref().filter(|external| directory == &external.placement.place()[..]);
    match indexes::format_of(name) {
        _ if name == b"Makefile" => Some(Syntax::Stub),
        _ if name == goals::MODULE_LIST.as_bytes() => {
            module?.output_directory.as_ref().map(|_| Syntax::Index(Format::List))
        }
        Some(format) if module.is_some() || directory == OBJECTS && kbuild::is_kbuild(spec.sources()) => {
            Some(Syntax::Index(format))
        }
        _ => None,
    }
}

/// Says whether the object tree's copy of `path` may rightly differ from what the build made.
pub(super) fn is_rewritten(spec: &BuildSpec, path: &ViewPath) -> bool {
    let is_among = |names: &[&str]| path.object().is_some_and(|path| names.iter().any(|name| path == *name));
    syntax_of(spec, path).is_some()
        || is_among(&CSCOPE_DATABASE)
        || spec.is_in_tree() && is_among(&kbuild::OBJECT_TREE_MARKS)
}

/// Makes the paths in `tree` lead to the host's directories. cscope's database is taken out, for [`index_with_cscope`].
pub(super) fn rewrite(build: &Build<'_>, tree: &mut Tree) -> Result<()> {
    let (spec, store) = (build.spec(), build.store());
    if has_cscope_list(spec, tree) {
        CSCOPE_DATABASE.iter().for_each(|name| drop(tree.remove(&ViewPath::in_objects(name))));
    }
    for (path, entry) in tree {
        match (entry, syntax_of(spec, path)) {
            (Entry::Link(target), _) if spec.mode.as_make && spec.is_in_module(target) => {
                let host = spec.host_of(&ViewPath::new(&path::absolute(b"", target)));
                *target = host.into_os_string().into_encoded_bytes().into();
            }
            (Entry::Link(target), _) => {
                let roots = [(SOURCES, spec.sources().source()), (OBJECTS, spec.root())];
                if let Some((from, to)) = roots.into_iter().find(|(from, _)| path::within(target, from)) {
                    *target = [to.as_os_str().as_bytes(), &target[from.len()..]].concat().into();
                }
            }
            (Entry::File(file), Some(kind)) => {
                if let Some(text) = rewritten(spec, kind, &store.get(&file.digest).ok_or(Error::Lost)?) {
                    file.digest = store.put(&text).map_err(Error::writing(store.path()))?;
                    file.size = text.len() as u64;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

fn rewritten(spec: &BuildSpec, kind: Syntax, text: &[u8]) -> Option<Vec<u8>> {
    match kind {
        Syntax::Stub => {
            let stub = kbuild::stub_makefile_in(
                &kbuild::stub_makefile_for(text, spec.sources().source())?,
                spec.root(),
            );
            let warning = match spec.sources() {
                sources if sources.source() != sources.base() => kbuild::REVISION_WARNING,
                sources if sources.differs_from_source() => kbuild::SHADOW_WARNING,
                _ => "",
            };
            Some([&stub, warning.as_bytes()].concat())
        }
        Syntax::Index(Format::Json) => {
            let mut value = serde_json::from_slice(text).ok()?;
            rewrite_json(spec, &mut value);
            serde_json::to_vec_pretty(&value).ok().map(|text| [&text[..], b"\n"].concat())
        }
        Syntax::Index(format) => {
            let mut known = FxHashMap::default();
            let translate =
                |path: &[u8]| Vec::clone(known.entry(path.to_vec()).or_insert_with(|| on_host(spec, path)));
            Some(indexes::with_paths(format, text, translate))
        }
    }
}

/// Returns the host's path for one that a command in `/obj` has written. A relative path into `/obj` stays as it is.
fn on_host(spec: &BuildSpec, given: &[u8]) -> Vec<u8> {
    let path = path::absolute(OBJECTS, given);
    let host = spec.locator.host(&path);
    match path::within(&path, OBJECTS) && !given.starts_with(b"/") {
        true => given.to_vec(),
        false => host.components().collect::<PathBuf>().into_os_string().into_encoded_bytes(),
    }
}

fn rewrite_json(spec: &BuildSpec, value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| rewrite_json(spec, item)),
        Value::Object(fields) => {
            for (name, field) in fields {
                match field.as_str().filter(|_| name == "command").and_then(shlex::split) {
                    Some(words) => {
                        let words = Vec::from_iter(words.iter().flat_map(|word| rewrite_option(spec, word)));
                        // Only a NUL cannot be quoted, and no path holds one.
                        *field = shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default().into();
                    }
                    None => rewrite_json(spec, field),
                }
            }
        }
        Value::String(text) if is_in_trees(text) => {
            *text = on_host(spec, text.as_bytes()).to_str_lossy().into_owned()
        }
        _ => {}
    }
}

fn is_in_trees(path: &str) -> bool {
    [SOURCES, OBJECTS].iter().any(|tree| path::within(path.as_bytes(), tree))
}

/// Rewrites one word of a compiler's command line. An `-I` becomes one for each tree that has a part in its directory.
fn rewrite_option(spec: &BuildSpec, word: &str) -> Vec<String> {
    match word.strip_prefix("-I").filter(|directory| is_in_trees(directory)) {
        Some(directory) => {
            let directories = spec.locator.directories(&path::absolute(b"", directory.as_bytes()));
            directories.iter().map(|host| format!("-I{}", host.display())).collect()
        }
        None if is_in_trees(word) => vec![on_host(spec, word.as_bytes()).to_str_lossy().into_owned()],
        None => vec![word.to_owned()],
    }
}

pub(super) fn has_cscope_list(spec: &BuildSpec, tree: &Tree) -> bool {
    let has = |name: &str| tree.contains_key(&ViewPath::in_objects(name));
    has(CSCOPE_LIST) && has(CSCOPE_DATABASE[0]) && kbuild::is_kbuild(spec.sources())
}

/// Has the host's cscope make its database from the list of files that is now in the object tree.
pub(super) fn index_with_cscope(build: &Build<'_>) -> Result<()> {
    let (files, root) = (&build.out().files, build.spec().root());
    let why =
        match Command::new("cscope").args(CSCOPE_ARGUMENTS).current_dir(root).stdin(Stdio::null()).output() {
            Ok(output) if output.status.success() => {
                for name in CSCOPE_DATABASE {
                    let written = files.content(name.as_bytes()).map(|content| Written {
                        content,
                        former: None,
                        goal: None,
                    });
                    files.owned.write().outputs.extend(written.map(|written| (name.into(), written)));
                }
                return files.save();
            }
            Ok(output) => output.stderr.trim().as_bstr().to_string(),
            Err(error) => error.to_string(),
        };
    let what = format!("cscope cannot index {}", root.join(CSCOPE_LIST).display());
    Err(Error::Machine(Problem::new(
        what,
        why,
        "install cscope on this machine itself, and check the free space",
    )))
}
