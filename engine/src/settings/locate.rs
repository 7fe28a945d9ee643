//! Turns paths of the view into the user's own paths, so that an editor can follow a message.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::Merged;
use kbh_sandbox::Stream;

use crate::model::path::{self, OBJECTS, SOURCES, ViewPath};
use crate::settings::canonical;
use crate::settings::external::Placement;
use crate::settings::found::as_path;
use crate::settings::invocation::Invocation;

/// Knows which host file stands behind each path of the view. All its host paths are canonical.
pub(crate) struct Locator {
    pub(crate) sources: Merged,
    pub(crate) out: PathBuf,
    /// The directory of an external module, and that of the project around it.
    external: Vec<(ViewPath, PathBuf)>,
    /// That module's outputs go beside its sources, and not into the object tree.
    pub(crate) has_outputs_beside_module: bool,
    installed: Vec<(ViewPath, PathBuf)>,
    /// The directories of the toolchain and of inputs, which the view has at other paths than the host does.
    moved: Vec<(ViewPath, PathBuf)>,
}

impl Locator {
    pub(crate) fn new(
        sources: Merged,
        invocation: &Invocation,
        store: &Path,
        external: Option<&Placement>,
    ) -> Self {
        let tools = (1..)
            .zip(&invocation.tools)
            .map(|(number, tools)| (format!("/tools/{number}"), tools.directory(store)));
        let programs = invocation.found.program_roots(invocation.tools.len());
        let found = programs.map(|(view, directory)| (view, as_path(&directory.root).into()));
        let found =
            found.chain(invocation.found.places().map(|(view, host)| (view.clone(), host.to_owned())));
        let given = tools
            .chain([(kbh_sandbox::SHOWN_TMP.into(), "/tmp".into())])
            .chain(invocation.toolchain.iter().map(|root| (String::new(), root.directory(store))));
        let given = given.map(|(view, host)| (ViewPath::new(view.as_bytes()), canonical(&host)));
        Self {
            sources,
            out: canonical(&invocation.out),
            has_outputs_beside_module: false,
            installed: invocation.installation().stand_ins(),
            external: external.into_iter().flat_map(Placement::directories).collect(),
            moved: found.chain(given).collect(),
        }
    }

    /// Returns where the host has `path`, or would have it if it existed.
    pub(crate) fn host(&self, path: &[u8]) -> PathBuf {
        if let Some(relative) = below(path, SOURCES) {
            return self.sources.real_path(relative);
        }
        let join = |(view, host): &(ViewPath, PathBuf)| Some(host.join(below(path, view)?));
        // The object tree gets no copy of a module's sources, so what it has is an output.
        let is_output = || below(path, OBJECTS).is_some_and(|relative| self.out.join(relative).exists());
        let is_there = |host: &PathBuf| self.has_outputs_beside_module || host.is_file() && !is_output();
        let source = self.in_project(path).filter(is_there);
        let found = source.or_else(|| self.installed.iter().find_map(join));
        let found = found.or_else(|| Some(self.out.join(below(path, OBJECTS)?)));
        let found = found.or_else(|| self.moved.iter().find_map(join));
        found.unwrap_or_else(|| OsStr::from_bytes(path).into())
    }

    /// Returns the host path that `path` stands for, if it lies among the copies of an external module's files.
    pub(crate) fn in_project(&self, path: &[u8]) -> Option<PathBuf> {
        self.external.iter().find_map(|(view, host)| Some(host.join(below(path, view)?)))
    }

    /// Lists every host directory that contributes files to the directory `path`, from the highest tree down.
    pub(crate) fn directories(&self, path: &[u8]) -> Vec<PathBuf> {
        let mut directories: Vec<_> = match below(path, SOURCES) {
            Some(relative) => self.sources.roots().map(|root| root.join(relative)).collect(),
            None => Vec::from_iter(self.in_project(path)),
        };
        directories.retain(|directory| directory.is_dir());
        if directories.is_empty() || !path::within(path, SOURCES) {
            directories.push(self.host(path));
        }
        directories
    }

    /// Lists the trees and patches that `path` comes from, from the highest down. For the toolchain the
    /// list is empty.
    pub(crate) fn trees(&self, path: &[u8]) -> Vec<PathBuf> {
        let Some(relative) = below(path, SOURCES) else {
            let host = self.host(path);
            let roots = [&self.out].into_iter().chain(self.external.iter().map(|(_, directory)| directory));
            let root = roots.filter(|root| path::within(path, OBJECTS) && host.starts_with(root)).max();
            return Vec::from_iter(root.cloned());
        };
        self.sources.contributors(relative)
    }

    /// Lists the paths of the view that the user may mean by `given`.
    pub(crate) fn readings(&self, given: &Path) -> Vec<Vec<u8>> {
        let host = canonical(given);
        let extended = host.extension().is_some_and(|suffix| suffix == "append" || suffix == "prepend");
        let host = if extended { host.with_extension("") } else { host };
        let roots = self.sources.roots().map(|root| (SOURCES, root)).chain([(OBJECTS, &*self.out)]);
        let others = self.external.iter().chain(&self.moved).map(|(view, host)| (&view[..], &**host));
        let on_host =
            roots.chain(others).filter_map(|(view, root)| Some((view, host.strip_prefix(root).ok()?)));
        let as_given = [SOURCES, OBJECTS].map(|view| (view, given));
        let all = on_host.chain(as_given).chain(given.is_absolute().then_some((&b""[..], &*host)));
        all.map(|(view, path)| path::absolute(view, path.as_os_str().as_bytes())).collect()
    }

    /// Rewrites each `PATH:LINE` in a command's output, and on standard error each path in a tree.
    pub(crate) fn translate(&self, stream: Stream, text: &[u8]) -> Vec<u8> {
        let ends_word = |byte: &u8| byte.is_ascii_whitespace() || b":'\"`()[]<>,;".contains(byte);
        let (mut translated, mut rest) = (Vec::with_capacity(text.len()), text);
        while !rest.is_empty() {
            let (word, after) = rest.split_at(rest.iter().position(ends_word).unwrap_or(rest.len()).max(1));
            let digits = after.iter().skip(1).take_while(|byte| byte.is_ascii_digit()).count();
            let line = after.strip_prefix(b":").and_then(|after| after[..digits].to_str().ok()?.parse().ok());
            rest = after;
            match self.meaning(word, line.is_some(), stream).map(|path| (self.place(&path, line), line)) {
                Some(((host, line), Some(_))) => {
                    translated.extend([host.as_os_str().as_bytes(), format!(":{line}").as_bytes()].concat());
                    rest = &after[1 + digits..];
                }
                Some(((host, _), None)) => translated.extend_from_slice(host.as_os_str().as_bytes()),
                None => translated.extend_from_slice(word),
            }
        }
        translated
    }

    /// Returns the path of the view that a word of a message names, if it names one.
    fn meaning(&self, word: &[u8], has_line: bool, stream: Stream) -> Option<Vec<u8>> {
        if word.starts_with(b"/src/") || word.starts_with(b"/obj/") {
            let is_installed = self.installed.iter().any(|(view, _)| path::within(word, view));
            return (has_line || is_installed || stream == Stream::Stderr).then(|| path::absolute(b"", word));
        }
        let is_relative =
            has_line && word.first().is_some_and(|&first| first == b'.' || first.is_ascii_alphabetic());
        let relative = is_relative.then(|| Path::new(OsStr::from_bytes(word)))?;
        // Kconfig and make name sources from the top of the tree; compilers run in the object tree.
        if !word.starts_with(b".") && self.sources.exists(relative) {
            return self.sources.is_file(relative).then(|| path::absolute(SOURCES, word));
        }
        let directory = relative.parent().filter(|directory| !directory.as_os_str().is_empty())?;
        (word.starts_with(b"./") || self.sources.exists(directory)).then(|| path::absolute(OBJECTS, word))
    }

    fn place(&self, path: &[u8], line: Option<usize>) -> (PathBuf, usize) {
        match below(path, SOURCES).zip(line) {
            Some((relative, line)) => self.sources.real_line(relative, line),
            None => (self.host(path), line.unwrap_or(0)),
        }
    }
}

fn below<'a>(path: &'a [u8], directory: &[u8]) -> Option<&'a Path> {
    let rest = path.strip_prefix(directory).filter(|_| path::within(path, directory))?;
    Some(Path::new(OsStr::from_bytes(rest.strip_prefix(b"/").unwrap_or(rest))))
}
