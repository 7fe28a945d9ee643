//! Cuts make's goals into steps, and takes each step with the part of kbh that does what make would.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use kbh_engine::goals::{self, Purpose};
use kbh_engine::{Invocation, Problem, RecordedBuild, RunMode, Variables, Versioning, kbuild};

use crate::args::Build;
use crate::args::make::MakeLine;
use crate::commands::build::Job;
use crate::commands::install;
use crate::commands::make::trees::Trees;
use crate::commands::make::{jobs, prefix_maps, real};
use crate::config::exported::Exported;
use crate::config::invocation::{self, Exports, Inherits, MakeArguments, Policy};
use crate::config::variant::Variant;
use crate::output::exit;
use crate::output::terminal::{Terminal, say_once};
use crate::session;

/// Cuts the goals into runs that can be given to the engine together. No goals at all are one step too.
pub(super) fn split(line: &MakeLine) -> Vec<&[OsString]> {
    let is_plain = |goal: &OsString| {
        goals::purpose(goal.as_bytes()) == Purpose::Build && !goals::works_on_kernel(goal.as_bytes())
    };
    match line.goals.is_empty() || line.is_dry_run {
        true => vec![&line.goals],
        false => line.goals.chunk_by(|one, next| is_plain(one) && is_plain(next)).collect(),
    }
}

/// One step of a `kbh make`.
pub(super) struct Step<'a> {
    pub(super) line: &'a MakeLine,
    pub(super) trees: &'a Trees,
    /// kbh's own options. The step fills in the trees and the jobs.
    pub(super) arguments: Build,
    pub(super) goals: &'a [OsString],
}

impl Step<'_> {
    /// Returns 0 if the step succeeded.
    pub(super) fn take(mut self) -> Result<u8> {
        let (line, trees) = (self.line, self.trees);
        let goal = self.goals.first().map_or(&[][..], |goal| goal.as_bytes());
        let purpose = if line.is_dry_run { Purpose::Build } else { goals::purpose(goal) };
        match (purpose, &trees.module) {
            (Purpose::Clean, None) if !trees.state_directory().exists() => {
                return real::run(line, self.goals);
            }
            _ if goals::installs_kernel(goal) && !line.is_dry_run && self.needs_installkernel() => {
                if RecordedBuild::has_failed(&trees.out) {
                    let what = format_args!("the build in {} failed", trees.out.display());
                    return Err(Problem::new(
                        what,
                        "the kernel there is an older one",
                        "build again, and then install",
                    )
                    .into());
                }
                return real::run(line, self.goals);
            }
            _ => {}
        }
        let keeps_nothing = line.is_dry_run || purpose == Purpose::Question;
        let scratch = self.choose_trees(keeps_nothing)?;
        let goes_on = purpose == Purpose::Question
            || trees.module.is_some()
            || goals::works_on_kernel(goal) && !goals::is_package(goal);
        let (mut invocation, store) = self.invocation(goes_on)?;
        if trees.module.is_some() {
            // The kernel is taken as it is, and so is its version.
            invocation.version_suffix = RecordedBuild::of_kernel(&invocation.out)
                .ok()
                .and_then(|kernel| kernel.invocation.version_suffix);
        } else if invocation.versioning != Versioning::Stamp
            && (goal == b"kernelrelease" || purpose == Purpose::Build && !goes_on)
        {
            invocation.versioning = Versioning::AsMake;
            if invocation.revision.is_some() {
                say_once("kbh: with --rev, the version lacks git's suffix; --stamp adds the commit");
            }
        }
        self.start_from_user_files(&mut invocation, purpose);
        let (jobs, throttle) = jobs::limits(line)?;
        self.arguments.inputs.jobs = jobs;
        match purpose {
            Purpose::NeedsHost(need) => return self.on_host(&invocation, need),
            Purpose::Dialogue => {
                let (session, target) = (
                    session::open(session::options(store.clone(), jobs), self.arguments.inputs.sandbox)?,
                    String::from_utf8_lossy(goal),
                );
                let terminal = Terminal { is_quiet: line.is_silent, ..Terminal::plain() };
                if invocation.edit_config(&session, &target, &terminal)?.is_none() {
                    return Ok(exit::FAILED);
                } else if trees.out.join("Makefile").exists() || !kbuild::rewrites_recipes(&trees.source) {
                    return Ok(0);
                }
                // A dialogue leaves only `.config`, but make is next started in the object tree.
                (invocation.targets, invocation.config) = (vec!["outputmakefile".into()], Vec::new());
            }
            _ => {}
        }
        self.set_mode(&mut invocation.mode, keeps_nothing);
        let variants = vec![Variant::unnamed(invocation)];
        let command = [&["make".into()][..], &line.own, &line.typed, self.goals].concat();
        let code =
            Job { arguments: &self.arguments, variants, store, throttle, is_quiet: false }.run(&command)?;
        if code == 0 && purpose == Purpose::Clean && goal != b"clean" && trees.module.is_none() {
            kbh_engine::forget(&trees.out, &Terminal::plain())?;
        }
        drop(scratch);
        Ok(code)
    }

    /// Says whether `install` is to run the machine's own script, which makes an initramfs and tells the boot loader.
    fn needs_installkernel(&self) -> bool {
        let exported = Exported::find(self.goals, &Variables::default());
        let is_given = |name| self.line.variables.get(name).is_some() || exported.has(name);
        self.trees.module.is_none() && (is_given("INSTALLKERNEL") || !is_given("INSTALL_PATH"))
    }

    /// Sets the trees in the arguments. Where make would write nothing, the object tree is a scratch directory, which
    /// is returned.
    fn choose_trees(&mut self, keeps_nothing: bool) -> Result<Option<tempfile::TempDir>> {
        let trees = self.trees;
        let is_foreign = trees.module.is_some() && !trees.is_kbhs() && kbuild::is_prepared(&trees.out);
        let is_untouched =
            trees.is_in_tree() && !trees.state_directory().exists() && !trees.out.join(".config").exists();
        let scratch = (is_foreign || keeps_nothing && is_untouched).then(tempfile::tempdir).transpose()?;
        if scratch.is_none() {
            trees.prepare()?;
        }
        let given = &mut self.arguments.inputs.trees;
        given.source = Some(if is_foreign { &trees.out } else { &trees.source }.clone());
        given.place.out = Some(scratch.as_ref().map_or(&*trees.out, |scratch| scratch.path()).into());
        Ok(scratch)
    }

    /// Returns the step's settings and its store. With `goes_on`, the last build fills in what is not given.
    fn invocation(&self, goes_on: bool) -> Result<(Invocation, PathBuf)> {
        let typed =
            MakeArguments { variables: self.trees.variables.clone(), ..MakeArguments::parse(self.goals)? };
        let is_silent = self.line.is_silent || install::is_first_step();
        let policy = Policy {
            inherits: if goes_on { Inherits::Everything } else { Inherits::Shadows },
            exported: if is_silent { Exports::Silent } else { Exports::Named },
            ..Policy::default()
        };
        let (variants, store) = invocation::resolve(&self.arguments.inputs, typed, policy)?;
        let mut invocation = invocation::only(variants)?;
        invocation
            .variables
            .rewrite_values(|value| prefix_maps::for_sandbox(value, &self.trees.source, &self.trees.out));
        invocation.variables.rewrite_values(|value| without_compiler_cache(value, is_silent).into());
        invocation.mode.follows_machine = true;
        Ok((invocation, store))
    }

    /// Has a goal that configures start from the files that are out of the sandbox's sight: a fragment of the user's
    /// own, or the running kernel's configuration if the tree has none yet.
    fn start_from_user_files(&self, invocation: &mut Invocation, purpose: Purpose) {
        let ([goal], Purpose::Configure | Purpose::Dialogue) = (self.goals, purpose) else { return };
        let (own, fragment) = (invocation.config_file(), self.trees.start.join(goal));
        let reads_old = purpose == Purpose::Dialogue || goal == "olddefconfig";
        if goal.as_bytes().ends_with(b".config") && fragment.is_file() && invocation.config.is_empty() {
            invocation.config = [own, fragment].into_iter().filter(|file| file.exists()).collect();
            invocation.targets = vec!["olddefconfig".into()];
        } else if reads_old
            && !own.exists()
            && invocation.config.is_empty()
            && invocation.variables.get("ARCH").is_none()
        {
            let release = rustix::system::uname().release().to_string_lossy().into_owned();
            let known = [
                format!("/lib/modules/{release}/.config"),
                "/etc/kernel-config".into(),
                format!("/boot/config-{release}"),
            ];
            if let Some(file) = known.into_iter().find(|file| Path::new(file).is_file()) {
                say_once(format_args!("kbh: using the defaults found in {file}"));
                invocation.config.push(file.into());
            }
        }
    }

    fn set_mode(&self, mode: &mut RunMode, keeps_nothing: bool) {
        let line = self.line;
        (mode.as_make, mode.keeps_nothing) = (true, keeps_nothing);
        (mode.is_silent, mode.executes_all) = (line.is_silent, line.makes_all);
        mode.options = line.passed_on.iter().cloned().chain(line.is_dry_run.then(|| "-n".into())).collect();
    }

    /// Has the real make take a step that needs more than a sandbox has.
    fn on_host(&self, invocation: &Invocation, need: &str) -> Result<u8> {
        let goal = self.goals[0].display();
        if !invocation.shadows.is_empty() || invocation.revision.is_some() {
            let unseen = if invocation.shadows.is_empty() { "the revision" } else { "the shadows" };
            let why =
                format_args!("it needs {need}, so plain make must run it, and that does not see {unseen}");
            return Err(Problem::new(
                format_args!("{goal} cannot be made here"),
                why,
                "run it in a tree that `kbh flatten` has written",
            )
            .into());
        }
        say_once(format_args!("kbh: {goal} needs {need}, so plain make runs it"));
        real::run(self.line, self.goals)
    }
}

/// Takes ccache or its like from the start of a variable's `value`, as in `CC="ccache gcc"`.
fn without_compiler_cache(value: &[u8], is_silent: bool) -> &[u8] {
    let (first, rest) = value.split_at(value.iter().position(u8::is_ascii_whitespace).unwrap_or(value.len()));
    if rest.trim_ascii().is_empty() || !kbh_engine::is_compiler_cache(first) {
        return value;
    } else if !is_silent {
        say_once(format_args!(
            "kbh: passing over {}, since kbh is the cache",
            String::from_utf8_lossy(first)
        ));
    }
    without_compiler_cache(rest.trim_ascii_start(), is_silent)
}
