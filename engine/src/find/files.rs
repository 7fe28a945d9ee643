//! The one rule for files: finds the host's file for a path that was looked for in vain, and a place for it in the view.
//!
//! What is shown is the highest directory around the file that holds neither the trees nor the user's home. A program
//! then finds its other parts without a try for each, and the trees are reached only as `/src` and `/obj`.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::{external, programs};
use kbh_sandbox::{Mount, SHOWN_TMP};

use crate::model::mark::{LISTED, Mark};
use crate::model::path::{self, OBJECTS, SOURCES, ViewPath};
use crate::settings::canonical;
use crate::settings::found::{Clue, Found, SOURCE_REPOSITORY, Shown, as_bytes, as_path};
use crate::settings::spec::BuildSpec;

/// These describe the machine, or belong to the sandbox, and stay as the view has them.
const NOT_FOLLOWED: [&str; 9] =
    ["/etc", "/sys", "/selinux", "/run", "/var/run", "/host", "/secrets", "/tools", "/git"];
/// Links may lead to links. Linux gives up after as many.
const MOST_LINKS: usize = 40;
/// A path that make has worked out by itself may have climbed so many directories.
const MOST_STEPS: usize = 4;

pub(super) struct FileSearch<'a> {
    spec: &'a BuildSpec,
    found: &'a mut Found,
    /// A warning for each file that is not shown.
    pub(super) missed: BTreeSet<String>,
}

/// A path of the view, with the host's path that it stands for.
#[derive(Clone)]
struct Place {
    view: Vec<u8>,
    host: PathBuf,
}

/// The view has something else where a file would have to be.
struct Occupied(Vec<u8>);

impl Place {
    /// Returns the start of the way to the host's absolute `path`, and the rest of that way.
    fn on_way_to(path: &[u8]) -> (Self, &[u8]) {
        match path.strip_prefix(b"/tmp/") {
            Some(rest) => (Self { view: SHOWN_TMP.into(), host: "/tmp".into() }, rest),
            None => (Self { view: Vec::new(), host: "/".into() }, path),
        }
    }

    fn join(&self, rest: &[u8]) -> Self {
        let relative = rest.trim_start_with(|c| c == '/');
        Self {
            view: path::absolute(&self.view, relative),
            host: self.host.iter().chain(as_path(relative)).collect(),
        }
    }
}

impl<'a> FileSearch<'a> {
    pub(super) fn new(spec: &'a BuildSpec, found: &'a mut Found) -> Self {
        Self { spec, found, missed: BTreeSet::new() }
    }

    /// `path` is one that the view lacks, or the mark of a climb.
    pub(super) fn look_for(&mut self, path: &[u8]) {
        if path::within(path, OBJECTS) {
            self.look_in_project(path);
        } else if path::within(path, b"/src/.git/modules") {
            self.show_repository(path, b"modules");
        } else if let Some(Mark::Climb { top, steps, rest }) = Mark::of(path) {
            self.climb(path, top, steps, rest);
        } else if let Some((start, rest)) = self.start_of(path) {
            self.show(path, &start, rest);
        }
    }

    /// Fills a directory that the view has only for the sake of something in it, now that it has been listed.
    pub(super) fn list(&mut self, path: &[u8]) {
        if matches!(self.spec.mounts.by_path.get(path), Some(Mount::Folder))
            && let Some((start, rest)) = self.start_of(path)
        {
            for entry in std::fs::read_dir(start.join(rest).host).into_iter().flatten().flatten() {
                self.look_for(&path::absolute(path, entry.file_name().as_bytes()));
            }
        }
    }

    /// Takes `path` for one from which `$(abspath)`, `realpath` or their like have dropped some `..`. That cannot be seen,
    /// and an empty variable gives such paths too. So unless the pass `has_failed`, only `--input` shows the file.
    pub(super) fn look_beside_trees(&mut self, path: &[u8], has_failed: bool) {
        // git looks for a repository in every directory up to the root.
        let is_of_git = path.starts_with(b"/.") || path == b"/HEAD";
        if is_of_git
            || self.start_of(path).is_none_or(|(start, _)| !start.view.is_empty())
            || as_path(path).exists()
        {
            return;
        }
        let module = self.spec.external.as_ref().map(|_| ViewPath::in_objects(external::FOLDER));
        for top in module.iter().map(|top| &top[..]).chain([SOURCES, OBJECTS]) {
            let Some(host) = self.host_of_top(top) else { continue };
            let above = host.ancestors().enumerate().skip(1).take(MOST_STEPS);
            let mut beside = above.map(|(steps, above)| (steps, above.join(as_path(&path[1..]))));
            let Some((steps, host)) = beside.find(|(_, host)| host.exists() && self.in_trees(host).is_none())
            else {
                continue;
            };
            let is_named = self
                .spec
                .given_inputs
                .iter()
                .any(|input| host.starts_with(input) || input.starts_with(&host));
            if has_failed || is_named {
                self.look_for(&Mark::Climb { top, steps, rest: path }.path());
            } else {
                let host = host.display();
                self.missed.insert(format!(
                    "the build looked for {}, which may stand for {host}; to show that, add --input {host}",
                    path.as_bstr()
                ));
            }
            return;
        }
    }

    /// Says whether `path` is what an empty `$(HOME)` has left of the path of a file in the user's home.
    pub(super) fn lacks_home(&self, path: &[u8]) -> bool {
        let is_of_git = path::within(path, b"/.git") || path == b"/HEAD";
        !is_of_git
            && self.start_of(path).is_some_and(|(start, _)| start.view.is_empty())
            && self.home().is_some_and(|home| home.join(as_path(&path[1..])).is_file())
    }

    fn home(&self) -> Option<&'a Path> {
        self.spec.mode.exported.iter().find(|(name, _)| name == "HOME").map(|(_, home)| Path::new(home))
    }

    /// Shows a directory of the host's that counts as named.
    pub(super) fn show_named(&mut self, host: &Path) {
        let (start, rest) = Place::on_way_to(host.as_os_str().as_bytes());
        if self.start_of(&start.join(rest).view).is_some() {
            let mut files = self.found.clone();
            if self.place(&mut files, &start, rest, Some(host), 0).is_ok() {
                *self.found = files;
            }
        }
    }

    /// If `path` lies around the copy of an external module, has the build get a copy of what the host has there.
    pub(super) fn look_in_project(&mut self, path: &[u8]) {
        if let Some(host) = self.spec.locator.in_project(path) {
            self.add_neighbour(&host);
        }
    }

    fn add_neighbour(&mut self, host: &Path) {
        let (spec, Some(module)) = (self.spec, &self.spec.external) else { return };
        let is_off_line = |above: &&Path| !module.placement.directory.starts_with(above);
        let Some(neighbour) = host.ancestors().take_while(is_off_line).last() else { return };
        let is_known = match neighbour.ends_with(".git") {
            true => module.project.work_tree.is_some(),
            false => {
                host.starts_with(&module.placement.directory) || module.project.files.contains_key(neighbour)
            }
        };
        let is_tree = [spec.root(), spec.sources().source()].iter().any(|tree| host.starts_with(tree));
        if is_known
            || is_tree && !module.placement.directory.starts_with(spec.sources().source())
            || !host.exists()
        {
            return;
        }
        let named = spec.given_inputs.iter().find(|input| host.starts_with(input));
        if spec.mode.follows_machine || named.is_some() {
            self.found.neighbours.insert(as_bytes(
                named.filter(|named| named.starts_with(neighbour)).map_or(neighbour, |named| named),
            ));
        } else {
            self.warn_of_hidden(host, neighbour);
        }
    }

    fn climb(&mut self, clue: &[u8], top: &[u8], steps: usize, rest: &[u8]) {
        if top == SOURCES && steps == 0 {
            return self.show_repository(clue, b"");
        }
        let Some(host) = self.host_of_top(top) else { return };
        let host = host.ancestors().nth(steps).unwrap_or(Path::new("/")).to_owned();
        let view = as_path(top).ancestors().nth(steps).map_or(&[][..], |view| view.as_os_str().as_bytes());
        let start = Place { view: path::absolute(b"", view), host };
        let end = start.join(rest);
        if rest == LISTED {
            self.warn_of_taken_place(&start.host, &start.view);
        } else if top != OBJECTS && path::within(top, OBJECTS) {
            self.add_neighbour(&end.host);
        } else if end.host.exists() {
            self.show(clue, &start, rest);
        } else if self.is_file_in_view(&end.view) {
            self.warn_of_taken_place(&end.host, &end.view);
        }
    }

    /// Says whether the view has a file of the user's at `path`.
    fn is_file_in_view(&self, path: &[u8]) -> bool {
        let is_users = !path::is_in_toolchain(path)
            || self.spec.mounts.inputs.iter().any(|input| path::within(path, input));
        is_users && self.spec.locator.host(path).is_file()
    }

    fn host_of_top(&self, top: &[u8]) -> Option<PathBuf> {
        let found = self.found.places().find(|(view, _)| &view[..] == top).map(|(_, host)| host);
        let host = match self.spec.mounts.by_path.get(top) {
            _ if top == SOURCES => self.spec.sources().source(),
            _ if top == OBJECTS => self.spec.root(),
            _ if path::within(top, OBJECTS) => &self.spec.external.as_ref()?.placement.root,
            Some(Mount::ReadOnly(host) | Mount::Overlay(host)) if !self.spec.mounts.is_of_root(top) => {
                Path::new(host)
            }
            _ => found?,
        };
        Some(host.to_owned())
    }

    /// Shows the source tree's `.git`, or only its directory `part`. In the latter, git finds no repository for the top.
    fn show_repository(&mut self, clue: &[u8], part: &[u8]) {
        let (sources, link) = (self.spec.sources(), ViewPath::new(b"/src/.git"));
        let top = Place { view: SOURCE_REPOSITORY.into(), host: canonical(&sources.source().join(".git")) };
        let is_whole = matches!(self.found.files.get(SOURCE_REPOSITORY), Some(Shown::Whole { .. }));
        let wanted = top.join(part);
        if is_whole || sources.source() != sources.base() {
            return;
        } else if !wanted.host.exists() {
            let mut above = sources.source().ancestors().filter(|_| part.is_empty());
            self.missed.extend(above.find(|above| above.join(".git").exists()).map(|checkout| {
                format!(
                    "git finds no repository in the build, since the source tree is only a part of {0}; have it run as `git -C {0}`",
                    checkout.display()
                )
            }));
            return;
        }
        let is_named = self.spec.given_inputs.iter().any(|input| wanted.host.starts_with(input));
        if !(self.spec.mode.follows_machine || is_named) {
            return self.warn_of_hidden(&wanted.host, &wanted.host);
        }
        let files = &mut self.found.files;
        files.retain(|view, _| !path::within(view, SOURCE_REPOSITORY));
        files.insert(link, Shown::Link(SOURCE_REPOSITORY.into()));
        files.insert(ViewPath::new(&top.view), Shown::Way(as_bytes(&top.host)));
        let host = as_bytes(&wanted.host);
        files.insert(ViewPath::new(&wanted.view), Shown::Whole { host, is_named });
        self.found.add_clue(Clue::Path(ViewPath::new(clue)));
    }

    /// Returns the lowest place above `path` whose host directory is known, and the rest of `path`. Returns `None` if the
    /// view has all that the host has there, or is meant to differ.
    fn start_of<'p>(&self, path: &'p [u8]) -> Option<(Place, &'p [u8])> {
        let mounts = &self.spec.mounts;
        if path.is_empty() || !path::is_in_toolchain(path) || path::is_sandbox_own(path) {
            return None;
        }
        if mounts.is_below_mount(path) {
            return None;
        } else if let Some((view, host)) = self.found.places().find(|(view, _)| path::within(path, view)) {
            return Some((Place { view: view.to_vec(), host: host.into() }, &path[view.len()..]));
        } else if let Some(rest) = path.strip_prefix(SHOWN_TMP.as_bytes()) {
            return rest.starts_with(b"/").then(|| (Place::on_way_to(b"/tmp/").0, rest));
        }
        let is_of_given_root = mounts.toolchain_root != Path::new("/") && mounts.is_of_root(path);
        let is_apart = NOT_FOLLOWED.iter().any(|apart| path::within(path, apart.as_bytes()));
        (!is_of_given_root && !is_apart && !programs::is_probed_by_compilers(path))
            .then(|| Place::on_way_to(path))
    }

    /// Shows what the host has at `rest` below `start`, or warns that it does not.
    fn show(&mut self, clue: &[u8], start: &Place, rest: &[u8]) {
        let (spec, wanted) = (self.spec, start.join(rest));
        if !wanted.host.metadata().is_ok_and(|meta| meta.is_file() || meta.is_dir()) {
            return;
        }
        let (real, mut next) = (canonical(&wanted.host), self.found.clone());
        let given =
            spec.given_inputs.iter().find(|input| real.starts_with(input) || input.starts_with(&real));
        // A program from the user's `PATH` keeps its own parts in a hidden directory of the home, as rustup and pip do.
        let home = self.found.for_programs.get(b"HOME".as_bstr()).map(|home| canonical(as_path(home)));
        let first = home.as_ref().and_then(|home| real.strip_prefix(home).ok()?.iter().next());
        let of_program = home.iter().zip(first).find(|(_, name)| name.as_bytes().starts_with(b"."));
        let named = given.cloned().or(of_program.map(|(home, name)| home.join(name)));
        if let Err(Occupied(view)) = self.place(&mut next, start, rest, named.as_deref(), 0) {
            self.warn_of_taken_place(&real, &view);
        } else if next.files != self.found.files {
            let leads_into_trees = Mark::of(clue).is_some() && self.in_trees(&real).is_some();
            if spec.mode.follows_machine || named.is_some() || leads_into_trees {
                next.add_clue(Clue::Path(ViewPath::new(clue)));
                *self.found = next;
            } else {
                let mut new = next.files.iter().filter(|(view, _)| !self.found.files.contains_key(*view));
                let whole =
                    new.find_map(
                        |(_, shown)| if let Shown::Whole { host, .. } = shown { Some(host) } else { None },
                    );
                let flag =
                    whole.filter(|_| Mark::of(clue).is_some()).map_or(&*wanted.host, |host| as_path(host));
                self.warn_of_hidden(&wanted.host, flag);
            }
        }
    }

    /// Adds to `found` what it takes to reach `rest` from `start`. `named` is the host path that counts as named, if one does.
    fn place(
        &self,
        found: &mut Found,
        start: &Place,
        rest: &[u8],
        named: Option<&Path>,
        links: usize,
    ) -> Result<(), Occupied> {
        let (mut at, mut names) = (start.clone(), rest.split_str("/").filter(|name| !name.is_empty()));
        while let Some(name) = names.next() {
            at = at.join(name);
            let (view, real) = (ViewPath::new(&at.view), canonical(&at.host));
            let is_link = at.host.is_symlink();
            let shown = if let Some(target) = self.in_trees(&real) {
                Shown::Link(target.into())
            } else if is_link && links < MOST_LINKS {
                let (start, to_target) = Place::on_way_to(real.as_os_str().as_bytes());
                let rest = [to_target, b"/", &bstr::join("/", names.by_ref())].concat();
                self.place(found, &start, &rest, named, links + 1)?;
                // A command's `/tmp` is filled by following these links, before anything is there.
                let is_top_of_tmp =
                    path::split(&view).is_some_and(|(above, _)| above == SHOWN_TMP.as_bytes());
                Shown::Link(if is_top_of_tmp { start.join(to_target).view.into() } else { as_bytes(&real) })
            } else if real.is_dir() && self.is_way(&at, named) {
                Shown::Way(as_bytes(&real))
            } else {
                Shown::Whole {
                    host: as_bytes(&real),
                    is_named: named.is_some_and(|named| real.starts_with(named)),
                }
            };
            let is_own = |own: &[u8]| own == &view[..];
            let is_reserved = [OBJECTS, b"/etc", b"/host", b"/secrets", b"/sys"].into_iter().any(is_own);
            let goes_on = match (found.files.get(&view), self.spec.mounts.by_path.get(&view)) {
                (Some(Shown::Way(host)), _) if as_path(host) == real => true,
                (Some(Shown::Whole { host, .. }), _) if as_path(host) == real => false,
                (Some(known), _) if *known == shown => false,
                (None, Some(Mount::Folder)) if !is_reserved => true,
                (None, None) if !is_reserved && !path::is_sandbox_own(&view) => {
                    let is_way = matches!(shown, Shown::Way(_));
                    found.files.insert(view, shown);
                    is_way
                }
                (None, _) if canonical(&self.spec.locator.host(&view)) == real => false,
                _ => return Err(Occupied(at.view)),
            };
            if !goes_on {
                break;
            }
        }
        Ok(())
    }

    /// Says whether the directory `at` is too high to be shown whole.
    fn is_way(&self, at: &Place, named: Option<&Path>) -> bool {
        let spec = self.spec;
        let module = spec.external.as_ref().map(|module| &*module.placement.directory);
        let mut below = [spec.sources().source(), spec.root()].into_iter().chain(module).chain(self.home());
        at.host.parent() == Some(Path::new("/")) && named != Some(&at.host)
            || below.any(|below| below.starts_with(&at.host))
            || named.is_some_and(|named| named != at.host && named.starts_with(&at.host))
    }

    /// Returns where the view has the canonical `host`, if that lies in one of the trees.
    fn in_trees(&self, host: &Path) -> Option<Vec<u8>> {
        let spec = self.spec;
        if let Some(module) = spec.external.as_ref().filter(|module| module.project.files.contains_key(host))
        {
            return Some(module.placement.in_view(host).to_vec());
        }
        // Of two trees, the lower one counts. A build in the source tree has its outputs apart, in `/obj`.
        let trees = [(OBJECTS, spec.root()), (SOURCES, spec.sources().source())];
        let (view, tree) =
            trees.into_iter().filter(|(_, tree)| host.starts_with(tree)).max_by_key(|&(_, tree)| tree)?;
        Some(path::absolute(view, host.strip_prefix(tree).ok()?.as_os_str().as_bytes()))
    }

    fn warn_of_taken_place(&mut self, host: &Path, view: &[u8]) {
        self.missed.insert(format!(
            "the build looked for {}, and kbh cannot show it as it is: in the sandbox that path leads to {}, where something else is; name it by its absolute path",
            host.display(),
            path::short(view)
        ));
    }

    fn warn_of_hidden(&mut self, host: &Path, input: &Path) {
        let [host, input] = [host, input].map(|path| path.components().collect::<PathBuf>());
        // The line for a directory speaks for all that is in it.
        let flag = format!("add --input {}", input.display());
        if !self.missed.iter().any(|warning| warning.ends_with(&flag)) {
            self.missed.insert(format!(
                "the build looked for {}, which kbh hides from it; to show that, {flag}",
                host.display()
            ));
        }
    }
}
