//! Keeps `.kbh/view` in the object tree, below which `src` and `obj` lead to the files that debug information names as
//! `/src` and `/obj`. It is made of links, but for the files that were merged from several trees.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use kbh_rules::Node;
use kbh_rules::kbuild::STATE_FOLDER;
use kbh_store::KeyHasher;

use crate::model::error::{Error, Result};
use crate::objtree::make_owned_directory;
use crate::settings::spec::BuildSpec;

pub(super) const DIRECTORY: &str = "view";

/// What stands at one path in place of a link to the tree's own file.
enum Exception<'a> {
    Link(&'a Path),
    Text(&'a [u8]),
}

type Exceptions<'a> = BTreeMap<&'a Path, Exception<'a>>;

pub(super) fn update(spec: &BuildSpec) -> Result<()> {
    let sources = Exceptions::from_iter(spec.sources().nodes().filter_map(|(path, node)| match node {
        Node::Copy(host) | Node::Link(host) => Some((path, Exception::Link(host))),
        Node::Text { content, .. } => Some((path, Exception::Text(content))),
        Node::Folder | Node::Hidden => None,
    }));
    let module = spec.external.as_ref().map(|module| (module.placement.place(), &module.placement.directory));
    let objects = module.iter().filter_map(|(place, host)| Some((place.object()?, Exception::Link(host))));
    let trees = [("src", spec.sources().base(), sources), ("obj", spec.root(), objects.collect())];

    let view = spec.root().join(STATE_FOLDER).join(DIRECTORY);
    let mut key = KeyHasher::new("view");
    for (_, tree, exceptions) in &trees {
        key.bytes(tree.as_os_str().as_bytes());
        for (path, exception) in exceptions {
            key.bytes(path.as_os_str().as_bytes()).bytes(match exception {
                Exception::Link(target) => target.as_os_str().as_bytes(),
                Exception::Text(content) => content,
            });
        }
        // A directory with exceptions has a link for each of its other entries.
        for entries in directories_above(exceptions).iter().map(|above| names_in(&tree.join(above))) {
            entries.iter().for_each(|name| _ = key.bytes(name.as_os_str().as_bytes()));
        }
    }
    let stamp = view.join(format!(".{}", key.finish()));
    if stamp.exists() {
        return Ok(());
    }
    let _ = fs::remove_dir_all(&view);
    let write = || {
        make_owned_directory(&view)?;
        trees
            .iter()
            .try_for_each(|(name, tree, exceptions)| link_tree(&view.join(name), tree, exceptions))?;
        fs::write(&stamp, "")
    };
    write().map_err(Error::writing(&view))
}

fn directories_above<'a>(exceptions: &Exceptions<'a>) -> BTreeSet<&'a Path> {
    exceptions.keys().flat_map(|path| path.ancestors().skip(1)).collect()
}

fn names_in(directory: &Path) -> BTreeSet<PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.file_name().into()).collect()
}

fn link_tree(top: &Path, tree: &Path, exceptions: &Exceptions<'_>) -> io::Result<()> {
    let directories = directories_above(exceptions);
    if directories.is_empty() {
        return symlink(tree, top);
    }
    for directory in &directories {
        make_owned_directory(&top.join(directory))?;
        for path in names_in(&tree.join(directory)).iter().map(|name| directory.join(name)) {
            if !directories.contains(&*path)
                && !exceptions.contains_key(&*path)
                && !path.ends_with(STATE_FOLDER)
            {
                symlink(tree.join(&path), top.join(&path))?;
            }
        }
    }
    exceptions.iter().try_for_each(|(path, exception)| match exception {
        Exception::Link(target) => symlink(target, top.join(path)),
        Exception::Text(content) => fs::write(top.join(path), content),
    })
}
