//! The suffix of the kernel's version that names the git commit, such as `+` or `-00012-g0123456789ab-dirty`.
//!
//! The sandbox hides the repository, so the tree's own script is run outside it: once as it is, and once with git
//! out of its reach. The difference is the suffix, by whatever rules that version of the script has.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use bstr::{BString, ByteSlice};
use kbh_rules::{Assignment, Problem, Variables, limits};

use crate::disk::commit::Commit;
use crate::settings::invocation::{Invocation, Versioning};

const SCRIPT: &str = "scripts/setlocalversion";
const VARIABLE: &str = "LOCALVERSION";

#[derive(Default)]
pub(crate) struct Version {
    pub(crate) suffix: Option<BString>,
    /// The checkout whose script gave the suffix, and whether it was told that `LOCALVERSION_AUTO` is on.
    asked: Option<(PathBuf, bool)>,
}

impl Version {
    /// The script reads the configuration, and until the build has made its own, the object tree's stands for that.
    pub(super) fn of(invocation: &Invocation) -> Result<Self, Problem> {
        let Invocation { source, revision, variables, versioning, version_suffix, .. } = invocation;
        let is_checkout =
            || revision.is_none() && source.join(".git").exists() && source.join(SCRIPT).is_file();
        if version_suffix.is_some() || *versioning != Versioning::AsMake || !is_checkout() {
            return Ok(Self { suffix: version_suffix.clone(), asked: None });
        }
        let config = limits::read(&invocation.config_file(), limits::TEXT).unwrap_or_default();
        Self::ask(source, variables, is_automatic(&config))
    }

    /// Returns the version for a build with `config`, if this one was worked out for another kind of configuration.
    pub(crate) fn corrected_for(
        &self,
        config: &[u8],
        variables: &Variables,
    ) -> Result<Option<Self>, Problem> {
        let wrong = self.asked.as_ref().filter(|(_, assumed)| *assumed != is_automatic(config));
        wrong.map(|(source, assumed)| Self::ask(source, variables, !assumed)).transpose()
    }

    fn ask(source: &Path, variables: &Variables, is_automatic: bool) -> Result<Self, Problem> {
        let suffix = run_script(source, variables, is_automatic).map_err(|error| {
            let what = format!("{} cannot name the revision", source.join(SCRIPT).display());
            Problem::new(what, error, "check that git works in that tree, or build with `kbh build`")
        })?;
        Ok(Self { suffix: Some(suffix), asked: Some((source.to_owned(), is_automatic)) })
    }
}

/// Returns `variables` with the assignment that has make end the version in `suffix`.
pub(crate) fn with_suffix(variables: &Variables, suffix: Option<&BString>) -> Variables {
    let own = variables.get(VARIABLE).unwrap_or_default();
    let longer = suffix.filter(|suffix| !suffix.is_empty()).map(|suffix| [&own[..], suffix].concat());
    variables.iter().cloned().chain(longer.map(|value| Assignment::new(VARIABLE, value))).collect()
}

impl Invocation {
    /// Returns the commit that is built, or that the source tree is a checkout of, if there is one.
    pub fn commit(&self) -> Option<Commit> {
        Some(Commit::of_tree(&self.source, self.revision.as_deref()).ok()?.0)
    }

    /// If `--stamp` is still to be applied, takes the version's suffix and the timestamp from the commit.
    pub(crate) fn apply_stamp(&mut self) -> Result<(), Problem> {
        if self.versioning != Versioning::Stamp || self.version_suffix.is_some() {
            return Ok(());
        }
        let (Commit { id, is_dirty }, time) = Commit::of_tree(&self.source, self.revision.as_deref())
            .map_err(|problem| {
                Problem::new(
                    format_args!("--stamp finds no git revision for {}", self.source.display()),
                    problem.why,
                    "build from a git checkout, or give LOCALVERSION= and SOURCE_DATE_EPOCH yourself",
                )
            })?;
        let stamp = format!("-g{id:.12}{}", if is_dirty { "-dirty" } else { "" });
        // Notes of formats 1 and 2 have the stamp as a part of the variable.
        let has_it = self.variables.get(VARIABLE).is_some_and(|own| own.ends_with_str(&stamp));
        self.version_suffix = Some(if has_it { "" } else { &stamp }.into());
        self.source_date_epoch = Some(time.into());
        Ok(())
    }
}

/// Says whether `config` has `LOCALVERSION_AUTO`. That is on by default, but `COMPILE_TEST` takes it away.
fn is_automatic(config: &[u8]) -> bool {
    let off =
        ["# CONFIG_LOCALVERSION_AUTO is not set", "CONFIG_LOCALVERSION_AUTO=n", "CONFIG_COMPILE_TEST=y"];
    !config.lines().any(|line| off.iter().any(|off| off.as_bytes() == line))
}

fn run_script(source: &Path, variables: &Variables, is_automatic: bool) -> io::Result<BString> {
    let (source, scratch) = (source.canonicalize()?, tempfile::tempdir()?);
    fs::create_dir_all(scratch.path().join("include/config"))?;
    fs::write(
        scratch.path().join("include/config/auto.conf"),
        if is_automatic { "CONFIG_LOCALVERSION_AUTO=y\n" } else { "" },
    )?;
    let version = kernel_version(&source)?;
    let run = |repository: Option<&Path>| {
        let mut script = Command::new(source.join(SCRIPT));
        script
            .arg(&source)
            .current_dir(&scratch)
            .stdin(Stdio::null())
            .env("KERNELVERSION", &version)
            .env_remove(VARIABLE)
            .envs(variables.get(VARIABLE).as_ref().map(|value| (VARIABLE, OsStr::from_bytes(value))));
        let output = script.envs(repository.map(|directory| ("GIT_DIR", directory))).output()?;
        match output.status.success() {
            true => Ok(output.stdout.trim_ascii_end().to_vec()),
            false => Err(io::Error::other(String::from_utf8_lossy(output.stderr.trim_ascii()))),
        }
    };
    let (with_git, without) = (run(None)?, run(Some(scratch.path()))?);
    let suffix = with_git
        .strip_prefix(&without[..])
        .ok_or_else(|| io::Error::other("git changes more than the end of the version"))?;
    Ok(suffix.into())
}

/// Reads the version from the first lines of the top Makefile. The script looks for a tag of that name.
fn kernel_version(source: &Path) -> io::Result<String> {
    let makefile = String::from_utf8_lossy(&fs::read(source.join("Makefile"))?).into_owned();
    let value = |name: &str| {
        makefile
            .lines()
            .find_map(|line| Some(line.strip_prefix(name)?.trim_start().strip_prefix('=')?.trim()))
            .unwrap_or_default()
    };
    let numbers =
        ["VERSION", "PATCHLEVEL", "SUBLEVEL"].map(value).into_iter().take_while(|number| !number.is_empty());
    Ok(Vec::from_iter(numbers).join(".") + value("EXTRAVERSION"))
}
