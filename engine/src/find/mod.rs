//! What make would find: compares what commands have looked for with what this machine has.
//!
//! `kbh make` takes whatever is found, and tries the build again with it. Any other build warns of it, and takes only what
//! `--input` names.

mod files;
mod programs;
mod variables;

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::find::files::FileSearch;
use crate::find::programs::SearchPath;
use crate::find::variables::Exported;
use crate::model::error::{Error, Result};
use crate::model::fact::{Fact, Observation};
use crate::model::mark::Mark;
use crate::model::path::{self, ViewPath};
use crate::model::report::Reporter;
use crate::model::sought::Sought;
use crate::settings::found::{Clue, Found, as_path};
use crate::settings::spec::BuildSpec;
use crate::view::View;

/// So many files are warned of for each pass.
const MOST_WARNINGS: usize = 10;

/// Reviews what the commands of one try observe. Each review fails with [`Error::Interrupted`] if there is to be another try.
pub(crate) struct Finder<'a> {
    spec: &'a BuildSpec,
    search_path: SearchPath,
    exported: Exported<'a>,
}

/// What a whole pass has observed.
pub(crate) struct Pass<'a> {
    pub(crate) ok: bool,
    pub(crate) inputs: &'a [Observation],
    pub(crate) sought: Option<&'a Sought>,
}

impl<'a> Finder<'a> {
    pub(crate) fn new(spec: &'a BuildSpec) -> Self {
        Self { spec, search_path: SearchPath::of(spec), exported: Exported::of(spec) }
    }

    /// Returns what is found if the `clues` of an earlier build are followed now.
    pub(crate) fn follow(&self, clues: &[Clue]) -> Found {
        let mut found = Found { clues: Vec::new(), ..self.spec.found.clone() };
        for clue in clues {
            match clue {
                Clue::Path(path) => FileSearch::new(self.spec, &mut found).look_for(path),
                Clue::Program(name) => self.add_program(&mut found, name),
                Clue::Variable(name) => self.exported.take(&mut found, name),
                Clue::ReadByCompiler(name) => self.exported.take_for_compiler(&mut found, name),
            }
        }
        // The others are remembered only if this build comes to them too. These cannot be seen again once they are followed.
        found.clues.retain(|clue| matches!(clue, Clue::Path(_)) || *clue == Clue::Variable("HOME".into()));
        found
    }

    /// Reviews the configuration and the arguments with which a pass is about to start.
    pub(crate) fn review_config(
        &self,
        config: impl FnOnce() -> Vec<u8>,
        reporter: &dyn Reporter,
    ) -> Result<()> {
        let names = self.exported.named_in(config);
        self.exported.warn(&names, reporter);
        self.review(|found| names.iter().for_each(|name| self.exported.take(found, name)))
    }

    /// Reviews one path that make has just looked up, so that no time goes into a plan that is wrong.
    pub(crate) fn review_lookup(&self, view: &View<'_>, path: &[u8], is_read: bool) -> Result<()> {
        if !self.spec.mode.follows_machine || path::within(path, path::OBJECTS) {
            return Ok(());
        } else if path::within(path, path::SOURCES) {
            let text = || view.snapshot().read(&view.snapshot().get(path), u64::MAX).unwrap_or_default();
            let names = if is_read { self.exported.named_in(text) } else { BTreeSet::new() };
            return self.review(|found| names.iter().for_each(|name| self.exported.take(found, name)));
        }
        self.review(|found| {
            if !path::is_sandbox_own(path) {
                FileSearch::new(self.spec, found).look_for(path);
            }
        })
    }

    /// Reviews the observations of one action, for the same reason.
    pub(crate) fn review_action(
        &self,
        view: &View<'_>,
        observations: &[Observation],
        has_failed: bool,
    ) -> Result<()> {
        self.review(|found| {
            self.search(view, found, observations);
            if has_failed {
                self.exported.take_home_after_failure(view, found, observations);
            }
        })
    }

    /// Reviews a pass, be its graph new or stored. If it stands, the user is told what it has found or missed.
    pub(crate) fn review_pass(
        &self,
        view: &View<'_>,
        pass: &Pass<'_>,
        reporter: &dyn Reporter,
    ) -> Result<()> {
        let mut names = self.exported.named_by_pass(view, pass.inputs);
        let mut next = self.spec.next_found.lock();
        let (mut scratch, may_retry) = (self.spec.found.clone(), next.is_some());
        let found = next.as_mut().unwrap_or(&mut scratch);
        names.iter().for_each(|name| self.exported.take(found, name));
        let mut missed = self.search(view, found, pass.inputs);
        let mut files = FileSearch::new(self.spec, found);
        pass.sought
            .iter()
            .flat_map(|sought| sought.in_module())
            .for_each(|path| files.look_in_project(&path));
        missed.append(&mut files.missed);
        if missed.is_empty() {
            absent(pass.inputs).for_each(|path| files.look_beside_trees(path, !pass.ok));
            missed.append(&mut files.missed);
        }
        if absent(pass.inputs).any(|path| files.lacks_home(path)) {
            self.exported.take(found, b"HOME");
            names.insert("HOME".into());
        }
        if may_retry && !found.gives_same_view(&self.spec.found) {
            return Err(Error::Interrupted);
        }
        drop(next);
        missed.iter().take(MOST_WARNINGS).for_each(|warning| reporter.warning(warning));
        self.exported.warn(&names, reporter);
        self.tell(pass, reporter);
        Ok(())
    }

    fn review(&self, search: impl FnOnce(&mut Found)) -> Result<()> {
        let Some(next) = &mut *self.spec.next_found.lock() else { return Ok(()) };
        let clues = (next.clues.len(), next.neighbours.len());
        search(next);
        let is_same =
            clues == (next.clues.len(), next.neighbours.len()) || next.gives_same_view(&self.spec.found);
        if is_same { Ok(()) } else { Err(Error::Interrupted) }
    }

    /// Adds to `found` what the machine has for `observations`. Returns a warning for each file that stays hidden.
    fn search(&self, view: &View<'_>, found: &mut Found, observations: &[Observation]) -> BTreeSet<String> {
        for name in self.search_path.provided(self.spec, observations) {
            if !found.clues.contains(&Clue::Program(name.into())) {
                self.add_program(found, name);
            }
        }
        self.exported.review(view, found, observations);
        let mut files = FileSearch::new(self.spec, found);
        for Observation(path, fact) in observations {
            match fact {
                Fact::Absent => files.look_for(path),
                Fact::Listing(_) => files.list(path),
                _ => {}
            }
        }
        files.missed
    }

    fn add_program(&self, found: &mut Found, name: &[u8]) {
        let Some(position) = self.search_path.add(found, name) else { return };
        let program = found.programs[position].host().join(as_path(name));
        for (name, value) in self.exported.read_by_program(&program) {
            found.programs[position].variables.insert(name.into());
            found.for_programs.insert(name.into(), value.into());
        }
        // A link on `PATH` often leads to a toolchain that is installed elsewhere.
        if let Some(real) = program.canonicalize().ok().filter(|real| *real != program)
            && let Some(root) = real.parent().map(programs::root_of)
            && !program.starts_with(root)
        {
            FileSearch::new(self.spec, found).show_named(root);
        }
    }

    fn tell(&self, pass: &Pass<'_>, reporter: &dyn Reporter) {
        let spec = self.spec;
        for Observation(path, _) in pass.inputs {
            if let Some(Mark::Write(source)) = Mark::of(path) {
                let host = spec.locator.host(source);
                let place = if host.is_dir() { "in" } else { "to" };
                reporter.warning(&format!(
                    "the build tried to write {place} {}, but kbh keeps the sources read-only; make that change yourself, or in a shadow",
                    host.components().collect::<PathBuf>().display()
                ));
            }
        }
        if !spec.mode.follows_machine {
            return;
        }
        self.search_path
            .passed_over()
            .for_each(|cache| reporter.note(&format!("passing over {cache}, since kbh is the cache")));
        for directory in &spec.found.programs {
            reporter.note(&format!("from PATH: the toolchain in {}", as_path(&directory.root).display()));
        }
        if !spec.found.variables.is_empty() {
            let names = bstr::join(", ", spec.found.variables.keys());
            reporter.note(&format!("from the environment: {}", String::from_utf8_lossy(&names)));
        }
        if let Some(named) = path::first_and_count(&private_files(spec, pass.inputs)) {
            reporter.note(&format!(
                "from this machine: {named}; what is made from that is not shared, unless --input names it"
            ));
        }
    }
}

/// Lists the host's files that were used for `inputs`, although nothing has named them.
pub(crate) fn private_files(spec: &BuildSpec, inputs: &[Observation]) -> Vec<PathBuf> {
    let used = inputs.iter().filter(|seen| seen.1 != Fact::Absent && spec.mounts.is_private(&seen.0));
    let used =
        BTreeSet::from_iter(used.map(|seen| spec.locator.host(&seen.0).components().collect::<PathBuf>()));
    let is_lowest =
        |host: &&PathBuf| used.range::<PathBuf, _>(*host..).nth(1).is_none_or(|next| !next.starts_with(host));
    let neighbours = spec.found.neighbours.iter().map(|host| as_path(host).to_owned());
    let neighbours = neighbours.filter(|host| !spec.given_inputs.iter().any(|input| host.starts_with(input)));
    used.iter().filter(is_lowest).cloned().chain(neighbours).collect()
}

fn absent(observations: &[Observation]) -> impl Iterator<Item = &ViewPath> {
    observations.iter().filter(|seen| seen.1 == Fact::Absent).map(|seen| &seen.0)
}
