//! A model of a user's day. After each run of kbh, nothing that the user wrote is gone, and the outputs are those of a
//! clean make.
//!
//! `KBH_STEPS=10000` takes more steps, and `KBH_FIRST_SEED` chooses other days.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::MaybeUninit;
use std::path::PathBuf;
use std::process::Stdio;

use fastrand::Rng;
use rustix::event::{PollFd, PollFlags};
use rustix::fs::inotify;
use rustix::process::{Pid, PidfdFlags};

use crate::harness::{KBH, Space};
use crate::support::small_kbuild::{GENERATES, SHIPS, small_kbuild};

const STEPS_IN_A_DAY: usize = 50;

#[derive(Clone, Copy, Debug)]
struct Setup {
    is_in_tree: bool,
    has_git: bool,
    has_kbuilds_name: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Kernel,
    Module,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    /// Changes the source with this number, counted round.
    Edit(usize),
    ToggleError,
    /// Adds a directory with a source, which a wildcard finds, or removes that source.
    ToggleDirectory,
    /// Goes from no prebuilt object to `blob.o`, to `blob.o_shipped`, and back.
    NextBlob,
    EditOutput(&'static str),
    /// The header becomes a source. With git it is tracked, and may keep the content that it was generated with.
    TakeOver {
        keeps_content: bool,
    },
    /// The header is generated again.
    GiveUp {
        leaves_file: bool,
    },
    Commit,
    SwitchBranch,
    Plain(&'static str),
    Kbh(&'static str),
    /// Kills `kbh make` once it has put this many things in place.
    Kill(usize),
}

fn random_step(rng: &mut Rng) -> (Place, Step) {
    let step = match rng.u8(0..32) {
        0..=3 => Step::Edit(rng.usize(0..6)),
        4 => Step::ToggleError,
        5 => Step::ToggleDirectory,
        6 | 7 => Step::NextBlob,
        8 | 9 => Step::EditOutput(rng.choice(["table.h", "table.h", "a.o"]).unwrap()),
        10 | 11 => Step::TakeOver { keeps_content: rng.bool() },
        12 | 13 => Step::GiveUp { leaves_file: rng.bool() },
        14 => Step::Commit,
        15 | 16 => Step::SwitchBranch,
        17..=19 => Step::Plain(rng.choice(["all", "all", "all", "clean"]).unwrap()),
        20 | 21 => Step::Kbh(rng.choice(["clean", "clean", "mrproper"]).unwrap()),
        22 | 23 => Step::Kill(rng.usize(1..6)),
        _ => Step::Kbh("all"),
    };
    (if rng.u8(0..5) < 3 { Place::Kernel } else { Place::Module }, step)
}

/// The sources of one place, by their relative paths.
type Sources = BTreeMap<String, String>;

#[derive(Default)]
struct Checkout {
    sources: Sources,
    other_branch: Sources,
    /// kbh knows that `table.h` has been an output here.
    has_generated: bool,
    /// Only sources have been edited since kbh has built, so plain make must give the right outputs too.
    is_fresh: bool,
}

struct Day {
    space: Space,
    setup: Setup,
    checkouts: [Checkout; 2],
    /// The content of every file that the user has written. No two are the same.
    written: BTreeSet<Vec<u8>>,
}

type Verdict = Result<(), String>;

fn directory(place: Place) -> &'static str {
    ["src", "drv"][place as usize]
}

impl Day {
    fn begin(setup: Setup) -> Self {
        let space = small_kbuild(setup.has_kbuilds_name);
        let mut day = Self { space, setup, checkouts: Default::default(), written: BTreeSet::new() };
        for place in [Place::Kernel, Place::Module] {
            ["a.c", "table.in"].iter().for_each(|name| day.write_source(place, name));
            day.write_kbuild(place);
            day.git(place, "git init -q -b one; git add .; git commit -qm first; git branch two");
            day.checkouts[place as usize].other_branch = day.checkouts[place as usize].sources.clone();
        }
        day
    }

    fn git(&self, place: Place, script: &str) {
        if self.setup.has_git {
            self.space.next_tick();
            self.space.sh(&format!("cd {}; {script}", directory(place)));
            self.space.next_tick();
        }
    }

    fn sources(&mut self, place: Place) -> &mut Sources {
        &mut self.checkouts[place as usize].sources
    }

    fn outputs(&self, place: Place) -> &'static str {
        if place == Place::Kernel && !self.setup.is_in_tree { "out" } else { directory(place) }
    }

    fn write_new(&mut self, path: &str, start: &str) -> String {
        let content = format!("{start}the user's work, number {}\n", self.written.len());
        self.space.edit(path, &content);
        self.written.insert(content.clone().into());
        content
    }

    fn write_source(&mut self, place: Place, name: &str) {
        let start = if name.starts_with("blob.o") { "\0" } else { "" };
        let content = self.write_new(&format!("{}/{name}", directory(place)), start);
        self.sources(place).insert(name.into(), content);
    }

    fn remove_source(&mut self, place: Place, name: &str, leaves_file: bool) {
        self.sources(place).remove(name);
        self.git(place, &format!("git rm -qf --cached --ignore-unmatch {name}"));
        if !leaves_file {
            std::fs::remove_file(self.space.path(directory(place)).join(name)).unwrap();
        }
    }

    fn write_kbuild(&mut self, place: Place) {
        let sources = self.sources(place);
        let blob = if sources.keys().any(|name| name.starts_with("blob.o")) { "blob.o" } else { "" };
        let header = if sources.contains_key("table.h") { SHIPS } else { GENERATES };
        let text =
            format!("obj-y := a.o {blob} $(patsubst $(src)/%.c,%.o,$(wildcard $(src)/sub/*.c))\n{header}");
        sources.insert("Kbuild".into(), text.clone());
        self.space.edit(&format!("{}/Kbuild", directory(place)), &text);
    }

    fn commit(&mut self, place: Place) {
        let names = Vec::from_iter(self.sources(place).keys().cloned()).join(" ");
        self.git(place, &format!("git add -f {names}; git commit -qa --allow-empty -m more"));
    }

    fn take(&mut self, place: Place, step: Step) -> Verdict {
        let (has, top) = (self.sources(place).clone(), directory(place));
        let has = |name: &str| has.contains_key(name);
        let was_fresh = std::mem::take(&mut self.checkouts[place as usize].is_fresh);
        match step {
            Step::Edit(number) => {
                let names =
                    Vec::from_iter(self.sources(place).keys().filter(|name| *name != "Kbuild").cloned());
                self.write_source(place, &names[number % names.len()]);
                self.checkouts[place as usize].is_fresh = was_fresh;
            }
            Step::ToggleError if self.sources(place)["a.c"].contains("error") => {
                self.write_source(place, "a.c")
            }
            Step::ToggleError => {
                let content = self.write_new(&format!("{top}/a.c"), "error in ");
                self.sources(place).insert("a.c".into(), content);
            }
            Step::ToggleDirectory if has("sub/b.c") => self.remove_source(place, "sub/b.c", false),
            Step::ToggleDirectory => self.write_source(place, "sub/b.c"),
            Step::NextBlob if has("blob.o") => {
                self.remove_source(place, "blob.o", false);
                self.write_source(place, "blob.o_shipped");
            }
            Step::NextBlob if has("blob.o_shipped") => self.remove_source(place, "blob.o_shipped", false),
            Step::NextBlob => self.write_source(place, "blob.o"),
            Step::EditOutput(name)
                if !has(name) && self.space.exists(&format!("{}/{name}", self.outputs(place))) =>
            {
                self.write_new(
                    &format!("{}/{name}", self.outputs(place)),
                    if name == "a.o" { "\0" } else { "" },
                );
            }
            Step::TakeOver { keeps_content } if !has("table.h") => {
                let path = format!("{top}/table.h");
                if keeps_content && self.setup.has_git && self.space.exists(&path) {
                    let content = self.space.read(&path);
                    self.sources(place).insert("table.h".into(), content);
                    self.git(place, "git add -f table.h");
                } else {
                    self.write_source(place, "table.h");
                }
            }
            Step::GiveUp { leaves_file } if has("table.h") => {
                // A slow `mrproper` is not asked about a file that neither kbh nor plain make has been seen to write. And
                // with `O=`, make too would take a file in the source tree.
                let is_noticed = !self.setup.has_kbuilds_name || self.checkouts[0].has_generated;
                let may_stay = place == Place::Module || self.setup.is_in_tree && is_noticed;
                self.remove_source(place, "table.h", leaves_file && may_stay);
            }
            Step::Commit => self.commit(place),
            Step::SwitchBranch if self.setup.has_git => {
                self.commit(place);
                self.git(place, "git checkout -qf $(git branch | grep -v '[*]')");
                let checkout = &mut self.checkouts[place as usize];
                std::mem::swap(&mut checkout.sources, &mut checkout.other_branch);
                checkout.has_generated &= self.space.exists(&format!("{top}/table.h"));
            }
            Step::Plain(_) | Step::Kbh(_) | Step::Kill(_) if place == Place::Module && !self.has_kernel() => {
            }
            Step::Kbh("mrproper") if place == Place::Module => {}
            Step::Plain(goal) => return self.plain(place, goal, was_fresh),
            Step::Kbh(_) | Step::Kill(_) => return self.kbh(place, step),
            _ => {}
        }
        if matches!(step, Step::NextBlob | Step::TakeOver { .. } | Step::GiveUp { .. }) {
            self.write_kbuild(place);
        }
        Ok(())
    }

    fn has_kernel(&self) -> bool {
        self.space.exists(&format!("{}/Module.symvers", self.outputs(Place::Kernel)))
    }

    fn arguments(&self, place: Place, module: &str) -> Vec<String> {
        let mut arguments = vec!["-C".to_owned(), "src".into()];
        arguments.extend((!self.setup.is_in_tree).then(|| format!("O={}", self.space.path("out").display())));
        arguments
            .extend((place == Place::Module).then(|| format!("M={}", self.space.path(module).display())));
        arguments
    }

    fn plain(&mut self, place: Place, goal: &str, was_fresh: bool) -> Verdict {
        let output =
            self.space.command("make").args(self.arguments(place, "drv")).arg(goal).output().unwrap();
        if goal == "clean" {
            return self.restore_sources(place);
        }
        if was_fresh { self.compare_with_clean_make(place, output.status.success()) } else { Ok(()) }
    }

    /// The user gets back a prebuilt object that plain make has removed.
    fn restore_sources(&mut self, place: Place) -> Verdict {
        self.checkouts[place as usize].has_generated = false;
        for (name, content) in &self.checkouts[place as usize].sources {
            let path = format!("{}/{name}", directory(place));
            if !self.space.exists(&path) {
                self.space.edit(&path, content);
            }
        }
        Ok(())
    }

    fn kbh(&mut self, place: Place, step: Step) -> Verdict {
        let kernel = self.space.path(self.outputs(Place::Kernel));
        // Where kbh has never built, it leaves cleaning to the real make.
        if let Step::Kbh("clean" | "mrproper") = step
            && place == Place::Kernel
            && !kernel.join(".kbh").exists()
        {
            return Ok(());
        }
        let (work, last_good) = (self.users_work(), std::fs::read(kernel.join("vmlinux")).ok());
        let mut command = self.space.command(KBH);
        command.arg("make").args(self.arguments(place, "drv"));
        let output = match step {
            Step::Kbh(goal) => Some(command.arg(goal).output().unwrap()),
            Step::Kill(count) => {
                kill_after(command, &[self.space.path(self.outputs(place)), kernel.join(".kbh")], count);
                None
            }
            _ => unreachable!(),
        };
        let said = output
            .as_ref()
            .map(|output| String::from_utf8_lossy(&output.stderr).into_owned())
            .unwrap_or_default();
        let with_log = |what: String| format!("{what}\nkbh said:\n{said}");
        if let Some(lost) = work.difference(&self.users_work()).next() {
            return Err(with_log(format!("this is gone: {:?}", String::from_utf8_lossy(lost))));
        }
        let is_ok = output.is_some_and(|output| output.status.success());
        if let Step::Kbh("clean" | "mrproper") = step {
            let product = format!("{}/{}", self.outputs(place), ["vmlinux", "x.ko"][place as usize]);
            if !is_ok || self.space.exists(&product) && !said.contains("make would remove") {
                return Err(with_log(format!("cleaning has failed, or has left {product}")));
            }
            self.restore_sources(place)?;
        }
        for (name, content) in &self.checkouts[place as usize].sources {
            if std::fs::read(self.space.path(directory(place)).join(name)).ok().as_deref()
                != Some(content.as_bytes())
            {
                return Err(with_log(format!("the source {name} has changed")));
            }
        }
        if let Step::Kbh("all") = step {
            if !is_ok && std::fs::read(kernel.join("vmlinux")).ok() != last_good {
                return Err(with_log("a failure has taken the last good kernel".into()));
            }
            self.compare_with_clean_make(place, is_ok).map_err(with_log)?;
            let checkout = &mut self.checkouts[place as usize];
            checkout.is_fresh = is_ok;
            checkout.has_generated |= is_ok && !checkout.sources.contains_key("table.h");
        }
        Ok(())
    }

    /// Returns all that the user has written and that is still somewhere: in place, as `.saved`, or in the store's archive.
    fn users_work(&self) -> BTreeSet<Vec<u8>> {
        let places =
            ["src", "out", "drv", "store/replaced"].map(|top| walkdir::WalkDir::new(self.space.path(top)));
        let is_users =
            |entry: &walkdir::DirEntry| ![".git", ".kbh"].iter().any(|name| entry.file_name() == *name);
        let files = places.into_iter().flat_map(|walk| walk.into_iter().filter_entry(is_users).flatten());
        // The link of a single object is a mere copy of it.
        let is_linked = |file: &walkdir::DirEntry, content: &[u8]| {
            content.starts_with(b"\0") && ["vmlinux", "x.ko"].iter().any(|name| file.file_name() == *name)
        };
        files
            .filter_map(|file| std::fs::read(file.path()).ok().filter(|content| !is_linked(&file, content)))
            .filter(|content| self.written.contains(content))
            .collect()
    }

    fn compare_with_clean_make(&self, place: Place, is_ok: bool) -> Verdict {
        let (space, product) = (&self.space, ["vmlinux", "x.ko"][place as usize]);
        let _ = std::fs::remove_dir_all(space.path("clean"));
        self.checkouts[place as usize]
            .sources
            .iter()
            .for_each(|(name, content)| space.write(format!("clean/{name}"), content));
        let mut make = space.command("make");
        match place {
            Place::Kernel => {
                space.sh("cp -r src/Makefile src/scripts clean");
                make.args(["-C", "clean"])
            }
            Place::Module => make.args(self.arguments(place, "clean")),
        };
        let should_be_ok = make.output().unwrap().status.success();
        if is_ok != should_be_ok {
            return Err(format!("the build succeeds: {is_ok}; a clean make does: {should_be_ok}"));
        }
        for name in [product, "a.o"].into_iter().filter(|_| is_ok) {
            let [got, expected] = [self.outputs(place), "clean"]
                .map(|top| std::fs::read_to_string(space.path(top).join(name)).ok());
            if got != expected {
                return Err(format!("{name} is {got:?}, and a clean make gives {expected:?}"));
            }
        }
        Ok(())
    }
}

/// Runs `command`, and kills it as soon as `count` things have appeared in `directories`.
fn kill_after(mut command: std::process::Command, directories: &[PathBuf], count: usize) {
    let watch = inotify::init(inotify::CreateFlags::CLOEXEC | inotify::CreateFlags::NONBLOCK).unwrap();
    let events = inotify::WatchFlags::CREATE | inotify::WatchFlags::MOVED_TO | inotify::WatchFlags::DELETE;
    directories.iter().for_each(|directory| _ = inotify::add_watch(&watch, directory, events));
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let end = rustix::process::pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).unwrap();
    let (mut buffer, mut seen) = ([MaybeUninit::uninit(); 4096], 0);
    let mut reader = inotify::Reader::new(&watch, &mut buffer);
    while seen < count && child.try_wait().unwrap().is_none() {
        let _ = rustix::event::poll(
            &mut [PollFd::new(&watch, PollFlags::IN), PollFd::new(&end, PollFlags::IN)],
            None,
        );
        while reader.next().is_ok() {
            seen += 1;
        }
    }
    child.kill().unwrap();
    child.wait().unwrap();
}

/// Returns the number of the first step that breaks a promise, and what it has broken.
fn first_fault(setup: Setup, history: &[(Place, Step)]) -> Option<(usize, String)> {
    let mut day = Day::begin(setup);
    history
        .iter()
        .enumerate()
        .find_map(|(number, &(place, step))| Some((number, day.take(place, step).err()?)))
}

/// Leaves out ever shorter runs of steps, for as long as the history still fails.
fn shrink<T: Copy>(mut history: Vec<T>, fails: impl Fn(&[T]) -> bool) -> Vec<T> {
    let mut length = history.len() / 2;
    while length > 0 {
        let without =
            |start: usize| [&history[..start], &history[(start + length).min(history.len())..]].concat();
        match (0..history.len()).step_by(length).map(without).find(|shorter| fails(shorter)) {
            Some(shorter) => history = shorter,
            None => length /= 2,
        }
    }
    history
}

fn live_through(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let setup = Setup { is_in_tree: seed % 4 != 3, has_git: seed % 3 != 1, has_kbuilds_name: seed % 8 < 4 };
    let history = Vec::from_iter((0..STEPS_IN_A_DAY).map(|_| random_step(&mut rng)));
    let Some((last, fault)) = first_fault(setup, &history) else { return };
    let shortest = shrink(history[..=last].to_vec(), |history| first_fault(setup, history).is_some());
    let fault = first_fault(setup, &shortest).map_or(fault, |(_, fault)| fault);
    let steps = Vec::from_iter(shortest.iter().map(|step| format!("  {step:?}"))).join("\n");
    panic!("seed {seed}, {setup:?}; the shortest history that fails:\n{steps}\n{fault}");
}

#[test]
fn no_day_loses_work_or_builds_from_a_stale_file() {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (first, steps): (u64, u64) = (number("KBH_FIRST_SEED", 0), number("KBH_STEPS", 400));
    (first..first + steps.div_ceil(STEPS_IN_A_DAY as u64)).for_each(live_through);
}

#[test]
fn a_failing_history_is_cut_down_to_the_steps_that_matter() {
    let fails = |history: &[u8]| [3, 17, 18].iter().all(|step| history.contains(step));
    assert_eq!(shrink((0..50).collect(), fails), [3, 17, 18]);
}
