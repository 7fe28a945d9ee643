//! Works out from make's `-C`, `-f`, `O=` and `M=` which trees are meant, and whether kbh can build there.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use kbh_engine::{Assignment, Problem, RecordedBuild, Variables, canonical, kbuild};

use crate::args::Inputs;
use crate::args::make::MakeLine;
use crate::config::environment;

const OUT_VARIABLES: [&str; 2] = ["O", "KBUILD_OUTPUT"];

/// The canonical directories of a build. The object tree may not exist yet.
pub(super) struct Trees {
    /// The directory that make would change to.
    pub(super) start: PathBuf,
    pub(super) source: PathBuf,
    pub(super) out: PathBuf,
    /// The directory of `M=`.
    pub(super) module: Option<PathBuf>,
    /// make's variables without `O=`, and with an absolute `M=`.
    pub(super) variables: Variables,
}

impl Trees {
    /// Returns `None` if the Makefile is not Kbuild's. With `takes_any`, one that is given `O=` counts too.
    pub(super) fn find(
        line: &MakeLine,
        mut variables: Variables,
        inputs: &Inputs,
        takes_any: bool,
    ) -> Option<Self> {
        let start = line.directory.as_deref().unwrap_or(Path::new(".")).canonicalize().ok()?;
        let home = match &line.makefiles[..] {
            [] if !start.join("GNUmakefile").exists() => start.clone(),
            [file] if file.ends_with("Makefile") => start.join(file).parent()?.canonicalize().ok()?,
            _ => return None,
        };
        let directory = |variables: &Variables, [name, exported]: [&str; 2]| {
            let given =
                variables.get(name).or(variables.get(exported)).map(|value| OsString::from_vec(value.into()));
            let given = given.or_else(|| environment::variable(exported).filter(|_| !inputs.pure));
            given.filter(|value| !value.is_empty()).map(|value| start.join(with_home(&value)))
        };
        let out = directory(&variables, OUT_VARIABLES);
        let source = match kbuild::source_behind(&home) {
            _ if kbuild::is_kbuild_folder(&home) => home.clone(),
            Some(source) => source,
            // The Makefile is the commit's, and the directory may be a bare repository.
            None if inputs.trees.rev.is_some() => home.clone(),
            None if takes_any && variables.get("O").is_some() && may_honour_out(&home) => home.clone(),
            None => RecordedBuild::last(&home).ok()?.invocation.source,
        };
        let out = out.unwrap_or_else(|| start.clone());
        kbuild::respell_module_variable(&mut variables, &source);
        let module = directory(&variables, kbuild::MODULE_VARIABLES);
        variables.take(|given| given.is_among(&OUT_VARIABLES) || given.is_among(&kbuild::MODULE_VARIABLES));
        variables
            .extend(module.iter().map(|directory| Assignment::new("M", directory.as_os_str().as_bytes())));
        Some(Self { start, source: source.canonicalize().ok()?, out: canonical(&out), module, variables })
    }

    pub(super) fn is_in_tree(&self) -> bool {
        self.source == self.out
    }

    pub(super) fn state_directory(&self) -> PathBuf {
        self.out.join(kbuild::STATE_FOLDER)
    }

    /// Says whether kbh has built in the object tree, as this user.
    pub(super) fn is_kbhs(&self) -> bool {
        self.state_directory().metadata().is_ok_and(|meta| meta.uid() == rustix::process::geteuid().as_raw())
    }

    /// Marks the source tree as an object tree, if it is to be one. The engine refuses to write there otherwise.
    pub(super) fn prepare(&self) -> Result<(), Problem> {
        let made = self.is_in_tree().then(|| std::fs::create_dir_all(self.state_directory()));
        made.unwrap_or(Ok(())).map_err(|error| {
            Problem::new(
                format_args!("cannot build in {}", self.out.display()),
                error,
                "name a directory that you may write with O=DIR",
            )
        })
    }
}

/// Says whether the Makefile in `directory` may be one that needs nothing but its tree and a toolchain. Those of the
/// kernel's tools, of a module and of Buildroot take `O=` too, and reach for more.
fn may_honour_out(directory: &Path) -> bool {
    let makefile =
        std::fs::read(directory.join("Makefile")).map(|text| String::from_utf8_lossy(&text).into_owned());
    makefile.is_ok_and(|text| !text.contains(" M="))
        && !directory.join("Config.in").exists()
        && !directory.ancestors().any(kbuild::rewrites_recipes)
}

/// Expands a leading `~`, which not every shell does in the middle of a word.
fn with_home(value: &OsStr) -> PathBuf {
    let below = Path::new(value).strip_prefix("~").ok();
    below.and_then(|rest| Some(std::env::home_dir()?.join(rest))).unwrap_or_else(|| value.into())
}
