//! `M=DIR`: a module from outside the kernel tree. Kbuild writes beside its sources, so it is built from
//! copies in `/obj`.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::{BString, ByteSlice};
use kbh_rules::kbuild::MODULE_VARIABLES;
use kbh_rules::project::Project;
use kbh_rules::{Assignment, Node, Variables, external, references};

use crate::disk::digests::Digests;
use crate::disk::directory::OutputDirectory;
use crate::disk::fingerprint::Fingerprint;
use crate::model::error::Result;
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::settings::copies::Copies;
use crate::settings::found::as_path;
use crate::settings::invocation::Invocation;
use crate::settings::{canonical, path_in};

/// This variable names the `Module.symvers` files of other external modules.
const SYMBOLS: &str = "KBUILD_EXTRA_SYMBOLS";
/// Since Linux 6.13, this variable names a directory for the module's outputs.
const OUTPUT: [&str; 2] = ["MO", "KBUILD_EXTMOD_OUTPUT"];
/// Where the view has the git repository of the module's project.
pub(super) const REPOSITORY: &[u8] = b"/git";

/// Where in `/obj` a module and the project around it are built.
#[derive(Clone)]
pub(crate) struct Placement {
    /// The canonical path of the module's directory on the host.
    pub(crate) directory: PathBuf,
    /// The lowest host directory that holds the module and its neighbours. It stands at `/obj/extmod`.
    pub(crate) root: PathBuf,
}

impl Placement {
    /// `root` is the module's own directory if it has no neighbours.
    pub(crate) fn new(directory: &Path, root: &Path) -> Self {
        let root = if root == directory { directory.parent().unwrap_or(directory) } else { root };
        Self { directory: directory.to_owned(), root: root.to_owned() }
    }

    /// Returns the directory of `/obj` in which the module is built.
    pub(crate) fn place(&self) -> ViewPath {
        self.in_view(&self.directory)
    }

    /// For a module that lies deep in its project, returns a link to it from where any other module would be.
    pub(crate) fn shortcut(&self) -> Option<(ViewPath, BString)> {
        let (top, place) = (ViewPath::in_objects(external::FOLDER), self.place());
        let usual = top.join(external::name(&self.directory).as_bytes());
        (usual != place).then(|| (usual, place.get(top.len() + 1..).unwrap_or(b".").into()))
    }

    /// Lists the module's directory and those above it up to the project's, each in the view and on the host.
    pub(crate) fn directories(&self) -> impl Iterator<Item = (ViewPath, PathBuf)> {
        let above = self.directory.ancestors().take_while(|above| above.starts_with(&self.root));
        above.map(|host| (self.in_view(host), host.to_owned()))
    }

    /// Returns the path of the copy of `host`, which lies below the root.
    pub(crate) fn in_view(&self, host: &Path) -> ViewPath {
        let (mut path, mut at) = (ViewPath::in_objects(external::FOLDER), self.root.clone());
        for name in host.strip_prefix(&self.root).unwrap_or(Path::new("")) {
            at.push(name);
            // make is given the path of the module's directory, so that must be a plain one.
            path = match self.directory.starts_with(&at) {
                true => path.join(external::name(&at).as_bytes()),
                false => path.join(name.as_bytes()),
            };
        }
        path
    }
}

pub(crate) struct External {
    pub(crate) placement: Placement,
    pub(crate) copies: Copies,
    /// The directory for the module's outputs, if they are to go where make would put them.
    pub(crate) output_directory: Option<PathBuf>,
    /// The directory whose note lists the module's outputs. In a kernel that is built in its source tree, that is the
    /// object tree.
    pub(crate) files: Arc<OutputDirectory>,
    /// The files of the project that kbh has made for other modules.
    pub(crate) of_other_builds: BTreeSet<PathBuf>,
    /// The modification time of each file that is copied.
    pub(super) times: Vec<(ViewPath, i64)>,
    has_own_note: bool,
    pub(crate) project: Project,
    /// The host directory to show at [`REPOSITORY`].
    pub(super) repository: Option<PathBuf>,
    symbol_lists: Vec<ViewPath>,
}

impl External {
    /// `kernel` is the object tree, if that is the kernel's source tree too.
    pub(crate) fn new(
        invocation: &Invocation,
        store: &Path,
        kernel: Option<&Arc<OutputDirectory>>,
        digests: &Arc<Digests>,
    ) -> Result<Option<Self>> {
        let Some(directory) = invocation.external_module().map(|given| canonical(&given)) else {
            return Ok(None);
        };
        let output_directory = invocation.mode.as_make.then(|| {
            invocation.path_in_first_of(&OUTPUT).map_or(directory.clone(), |given| canonical(&given))
        });
        // An input that a `..` or two lead to may be wanted by a relative path.
        let reach = directory.ancestors().take(3).filter(|above| above.components().count() > 2).last();
        let mut wanted = Vec::from_iter(invocation.inputs.iter().map(|input| canonical(input)));
        wanted.retain(|input| reach.is_some_and(|reach| input.starts_with(reach)));
        wanted.extend(invocation.found.neighbours.iter().map(|host| as_path(host).to_owned()));
        let hidden = [invocation.not_sources(store), Vec::from_iter(output_directory.clone())].concat();
        let outputs_at = output_directory.as_ref().unwrap_or(&directory);
        let kernel = kernel.filter(|kernel| outputs_at.starts_with(&kernel.root));
        let files = match kernel {
            Some(kernel) => kernel.clone(),
            None => Arc::new(OutputDirectory::of_module(outputs_at, digests.clone())?),
        };
        let own = BTreeSet::from_iter(files.real_paths(&files.own_files()));
        let is_hidden = |path: &Path| {
            let is_neighbours_symbols =
                path.ends_with(external::SYMBOL_LIST) && !path.starts_with(&directory);
            own.contains(path) && !is_neighbours_symbols || hidden.iter().any(|hidden| hidden == path)
        };
        let project = Project::scan_without(&directory, &wanted, &is_hidden)?;
        let (placement, mut copies) = (Placement::new(&directory, project.root()), Copies::default());
        let mut of_other_builds = BTreeSet::new();
        let mut with_notes = BTreeSet::from_iter(
            directory.ancestors().filter(|above| above.join(external::OUTPUT_NOTE).exists()),
        );
        for (host, node) in &project.files {
            match host.parent().filter(|_| host.ends_with(external::OUTPUT_NOTE)) {
                Some(directory) => _ = with_notes.insert(directory),
                None => copies.add(placement.in_view(host), node.clone()),
            }
        }
        for directory in with_notes.into_iter().filter(|directory| *directory != files.root) {
            let other = OutputDirectory::of_module(directory, digests.clone())?;
            of_other_builds.extend(other.real_paths(&other.own_files()));
        }
        // A neighbour's symbols are what this module is most likely to want of it.
        of_other_builds.retain(|host| !host.ends_with(external::SYMBOL_LIST) || host.starts_with(&directory));
        for (host, _) in project
            .files
            .iter()
            .filter(|(host, node)| **node == Node::Folder && !host.starts_with(&directory))
        {
            // `kbh build` leaves a module's symbols in the object tree, and make leaves them beside the sources.
            let list = placement.in_view(host).join(external::SYMBOL_LIST.as_bytes());
            let alone = ViewPath::in_objects(external::FOLDER).join(external::name(host).as_bytes());
            let alone = external::is_module(host).then(|| alone.join(external::SYMBOL_LIST.as_bytes()));
            let places = [&list].into_iter().chain(&alone).filter_map(ViewPath::object);
            let built = places.map(|relative| invocation.out.join(relative)).find(|file| file.is_file());
            if let Some(built) = built.filter(|_| !(invocation.mode.as_make && copies.contains(&list))) {
                copies.add(list, Node::Copy(built));
            }
        }
        let mut symbol_lists = Vec::new();
        for (number, list) in invocation.variables.get(SYMBOLS).unwrap_or_default().fields().enumerate() {
            symbol_lists.push(placement.place().join(format!(".extra-{number}.symvers").as_bytes()));
            copies.add(symbol_lists[number].clone(), Node::Copy(path_in(list)));
        }
        let repository = project.work_tree.as_ref().map(|top| {
            let (common, own) = git_directories(top);
            let own =
                path::absolute(REPOSITORY, own.strip_prefix(&common).unwrap_or(&own).as_os_str().as_bytes());
            let content = [b"gitdir: ", &own[..], b"\n"].concat();
            copies.add(placement.in_view(&top.join(".git")), Node::Text { content, executable: false });
            common
        });
        let time = |(path, host): (&ViewPath, &Path)| {
            Some((path.clone(), Fingerprint::of(&host.metadata().ok()?).modified))
        };
        let (times, has_own_note) = (copies.host_files().filter_map(time).collect(), kernel.is_none());
        Ok(Some(Self {
            placement,
            copies,
            output_directory,
            files,
            of_other_builds,
            times,
            has_own_note,
            project,
            repository,
            symbol_lists,
        }))
    }

    /// Says whether the note of the module's outputs lies among them.
    pub(crate) fn has_own_note(&self) -> bool {
        self.has_own_note
    }

    /// Returns where make would put the output that is made at `path`, if that lies in the copy of the project.
    pub(crate) fn output_host(&self, path: &[u8]) -> Option<PathBuf> {
        let elsewhere =
            self.output_directory.iter().map(|directory| (self.placement.place(), directory.clone()));
        let (view, host) =
            elsewhere.chain(self.placement.directories()).find(|(view, _)| path::within(path, view))?;
        Some(host.iter().chain(Path::new(OsStr::from_bytes(&path[view.len()..])).iter().skip(1)).collect())
    }

    /// The reverse of [`Self::output_host`], for the module's own outputs.
    pub(crate) fn output_in_view(&self, host: &Path) -> Option<ViewPath> {
        let rest = host.strip_prefix(self.output_directory.as_ref()?).ok()?;
        Some(ViewPath::new(&path::absolute(&self.placement.place(), rest.as_os_str().as_bytes())))
    }

    /// Removes the variables that name host paths from `variables`, and returns them with the view's
    /// paths.
    pub(crate) fn take_variables(&self, variables: &mut Variables) -> Variables {
        variables.take(|assignment| assignment.is_among(&MODULE_VARIABLES) || assignment.name == SYMBOLS);
        self.variables()
    }

    /// Removes an `MO=` that names a host directory, which the build cannot reach. Returns a warning if the outputs do
    /// not go there afterwards either.
    pub(crate) fn drop_output_directory(&self, variables: &mut Variables) -> Option<String> {
        let names_host_directory = |given: &Assignment| {
            given.is_among(&OUTPUT) && !given.value.is_empty() && !path::within(&given.value, OBJECTS)
        };
        let dropped = variables
            .take(names_host_directory)
            .into_iter()
            .last()
            .filter(|_| self.output_directory.is_none())?;
        let place = path::short(&self.placement.place());
        Some(format!(
            "{dropped} is left out: the module's outputs go to {place} in the object tree, which -o chooses"
        ))
    }

    pub(crate) fn variables(&self) -> Variables {
        let mut taken = Variables::from_iter([Assignment::new("M", &self.placement.place()[..])]);
        if !self.symbol_lists.is_empty() {
            let lists = bstr::join(" ", self.symbol_lists.iter().map(|path| &path[..]));
            taken.push(Assignment::new(SYMBOLS, lists));
        }
        if self.project.mentions(b"PWD") {
            // Under plain make it is the directory in which the user typed the command, all the way down.
            let typed_in = std::env::current_dir().ok().filter(|directory| {
                self.project.files.contains_key(directory) || directory == self.project.root()
            });
            let directory = self.placement.in_view(typed_in.as_ref().unwrap_or(&self.placement.directory));
            taken.push(Assignment::new("PWD", &directory[..]));
        }
        taken
    }

    /// Returns `text` with the host path of the module's directory replaced by that of its copy, so that the result does
    /// not depend on where the module lies.
    pub(super) fn relocate(&self, text: &[u8]) -> BString {
        let (host, place) = (self.placement.directory.as_os_str().as_bytes(), self.placement.place());
        let (mut relocated, mut rest) = (BString::default(), text);
        while let Some((before, after)) = rest.split_once_str(host) {
            let is_whole =
                after.first().is_none_or(|next| b"/ \"'".contains(next)) && !after.starts_with(b"/..");
            relocated.extend([before, if is_whole { &place } else { host }].concat());
            rest = after;
        }
        relocated.extend_from_slice(rest);
        relocated
    }

    /// Says whether the module's build is to get a variable of the user's environment. A module's own Makefile
    /// often exports its settings, and then starts make in the kernel.
    pub(super) fn reads(&self, name: &OsStr) -> bool {
        let is_kbuilds = [&MODULE_VARIABLES[..], &OUTPUT, &[SYMBOLS, "KBUILD_OUTPUT"]].concat();
        self.project.mentions(name.as_bytes())
            && !name.as_bytes().starts_with(b"MAKE")
            && !references::describes_session(name.as_bytes())
            && !is_kbuilds.iter().any(|known| name == *known)
    }
}

/// Returns the repository of the work tree `top`, and the directory in it that belongs to this work tree alone.
fn git_directories(top: &Path) -> (PathBuf, PathBuf) {
    let named_in = |file: PathBuf, prefix: &[u8]| {
        let text = std::fs::read(&file).ok()?;
        Some(canonical(
            &file.with_file_name("").join(OsStr::from_bytes(text.strip_prefix(prefix)?.trim_ascii())),
        ))
    };
    let own = named_in(top.join(".git"), b"gitdir:").unwrap_or_else(|| canonical(&top.join(".git")));
    (named_in(own.join("commondir"), b"").unwrap_or_else(|| own.clone()), own)
}
