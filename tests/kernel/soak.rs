//! Walks a real kernel through seeded random changes, and compares kbh's objects with plain make's after each.
//! `tests/soak` says how to run it.

#[path = "../harness.rs"]
mod harness;
mod workload;

use std::fs;
use std::process::{ExitCode, Stdio};
use std::time::Duration;

use clap::{Parser, ValueEnum};
use fastrand::Rng;

use harness::{Run, Space};
use workload::{jobs, linux};

/// Objects that every configuration has. Between them they use much of the core headers.
#[rustfmt::skip]
const OBJECTS: [&str; 10] = [
    "init/version.o", "init/calibrate.o", "kernel/panic.o", "kernel/params.o", "kernel/sys_ni.o", "mm/util.o",
    "fs/filesystems.o", "lib/sort.o", "lib/kasprintf.o", "drivers/base/driver.o",
];
/// Every build of an object makes these first, and most symbols and core headers have a part in them.
const PREPARED: [&str; 2] = ["include/generated/asm-offsets.h", "scripts/mod/devicetable-offsets.s"];
const HEADERS: [&str; 6] = ["types", "kernel", "list", "sort", "reboot", "fs"];
const KCONFIGS: [&str; 5] =
    ["init/Kconfig", "lib/Kconfig", "mm/Kconfig", "fs/Kconfig", "drivers/misc/Kconfig"];
const VARIABLES: [&str; 6] = [
    "KCFLAGS=-O1",
    "KCFLAGS=-DSOAK",
    "KCPPFLAGS=-DSOAK",
    "LOCALVERSION=-soak",
    "KBUILD_BUILD_USER=soak",
    "V=1",
];

#[derive(Parser)]
struct Options {
    /// The seed of the walk. By default it is drawn at random.
    #[arg(long)]
    seed: Option<u64>,
    /// How many changes to make with each toolchain.
    #[arg(long, default_value_t = 75)]
    changes: usize,
    /// How many builds to kill with each toolchain.
    #[arg(long, default_value_t = 13)]
    kills: usize,
    /// The version of Linux.
    #[arg(long, default_value = "6.12")]
    linux: String,
    /// Leave out the comparison of the whole tree at the end of each walk.
    #[arg(long)]
    samples_only: bool,
    /// `cargo bench` passes this.
    #[arg(long, hide = true)]
    bench: bool,
    /// By default there is one walk with each.
    toolchains: Vec<Toolchain>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Toolchain {
    Gcc,
    Clang,
    Lto,
    Debug,
}

impl Toolchain {
    fn variables(self) -> &'static [&'static str] {
        match self {
            Self::Gcc | Self::Debug => &[],
            Self::Clang | Self::Lto => &["LLVM=1"],
        }
    }

    fn fragment(self) -> &'static str {
        match self {
            Self::Gcc | Self::Clang => "",
            Self::Lto => "CONFIG_LTO_CLANG_THIN=y\n",
            Self::Debug => "CONFIG_DEBUG_KERNEL=y\nCONFIG_DEBUG_INFO_DWARF4=y\n",
        }
    }
}

/// Each change makes sense after any others, so that a history can be shortened by leaving changes out.
#[derive(Clone, Debug)]
enum Change {
    Symbol {
        name: String,
        value: char,
    },
    Randconfig {
        seed: u32,
    },
    Edit {
        path: String,
        line: String,
    },
    /// The line goes before one of the empty lines of a header, and moves all that follows.
    Insertion {
        path: String,
        line: String,
        place: usize,
    },
    Shadow {
        path: String,
        line: String,
    },
    NoShadows,
    Variable(Option<&'static str>),
}

#[derive(Clone, Debug)]
struct Step {
    change: Change,
    /// If set, a build is started after the change and killed after this long.
    kill_after: Option<Duration>,
    sample: Vec<&'static str>,
}

fn draw_change(rng: &mut Rng, symbols: &[String], sample: &[&str]) -> Change {
    let path = match rng.bool() {
        true => format!("include/linux/{}.h", rng.choice(HEADERS).unwrap()),
        false => rng.choice(sample).unwrap().replace(".o", ".c"),
    };
    let (symbol, number) = (rng.choice(symbols).unwrap().clone(), rng.u32(..));
    let code = format!("#if !defined(SOAK_{number}) && !defined(__ASSEMBLY__) && !defined(LINKER_SCRIPT)");
    let line = match rng.u8(0..3) {
        0 => format!("/* {number} */\n"),
        1 => format!("{code}\n#define SOAK_{number}\nextern int soak_{number};\n#endif\n"),
        _ => format!(
            "{code} && !defined(CONFIG_{symbol})\n#define SOAK_{number}\n__asm__(\".pushsection .comment; .byte 0; .popsection\");\n#endif\n"
        ),
    };
    let unseen = match rng.u8(0..3) {
        0 => format!("/* {number} */\n"),
        1 => format!("#define SOAK_UNUSED_{number} 1\n"),
        _ => format!("#ifdef CONFIG_{symbol}\n#undef SOAK_UNDEFINED\n#endif\n"),
    };
    let header = format!("include/linux/{}.h", rng.choice(HEADERS).unwrap());
    match rng.u8(0..20) {
        16.. => Change::Insertion { path: header, line: unseen, place: rng.usize(..) },
        0..=6 => Change::Symbol { name: symbol, value: rng.choice(['y', 'y', 'm', 'n']).unwrap() },
        7 => Change::Randconfig { seed: number },
        8..=10 => Change::Edit { path, line },
        11 | 12 => Change::Shadow { path, line },
        13 => Change::NoShadows,
        _ => Change::Variable(rng.choice(VARIABLES).filter(|_| rng.u8(0..4) > 0)),
    }
}

fn draw_history(space: &Space, rng: &mut Rng, options: &Options) -> Vec<Step> {
    let kconfigs = KCONFIGS.map(|path| space.read(&format!("src/{path}"))).concat();
    let lines: Vec<_> = kconfigs.lines().map(str::trim).collect();
    let has_prompt = |line: &str| line.starts_with("bool \"") || line.starts_with("tristate \"");
    let offered = lines.windows(2).filter(|pair| has_prompt(pair[1]));
    let symbols: Vec<_> =
        offered.filter_map(|pair| Some(pair[0].strip_prefix("config ")?.to_owned())).collect();
    let killed = rng.choose_multiple(0..options.changes, options.kills);
    let mut sample = Vec::new();
    let step = |index| {
        // make plans whenever the targets are new, so only a sample that stays puts replay to the test.
        if sample.is_empty() || rng.u8(0..5) == 0 {
            sample = rng.choose_multiple(OBJECTS, 2);
        }
        Step {
            change: draw_change(rng, &symbols, &sample),
            kill_after: killed.contains(&index).then(|| Duration::from_millis(rng.u64(50..6000))),
            sample: sample.clone(),
        }
    };
    (0..options.changes).map(step).collect()
}

/// One walk from the pristine sources and an empty store.
struct Walk<'a> {
    space: &'a Space,
    toolchain: Toolchain,
    base: &'static str,
    variable: Option<&'static str>,
}

impl<'a> Walk<'a> {
    fn start(space: &'a Space, toolchain: Toolchain) -> Self {
        space.sh(
            "mkdir -p pristine; cp -r pristine/. src; rm -rf out clean store mine; mkdir mine; : > symbols.config",
        );
        space.write("toolchain.config", toolchain.fragment());
        Self { space, toolchain, base: "tinyconfig", variable: None }
    }

    fn variables(&self) -> Vec<&'static str> {
        self.toolchain.variables().iter().copied().chain(self.variable).collect()
    }

    fn apply(&mut self, change: &Change) {
        let space = self.space;
        match change {
            Change::Symbol { name, value } => {
                space.append("symbols.config", &format!("CONFIG_{name}={value}\n"))
            }
            Change::Randconfig { seed } => {
                // Few symbols are turned on, so that the whole tree stays small enough to compare.
                let words = [&format!("KCONFIG_SEED={seed}"), "KCONFIG_PROBABILITY=2", "randconfig"];
                space.make(&["-o", "drawn"], &[&words, self.toolchain.variables()].concat());
                space.sh("mv drawn/.config random.config");
                self.base = "random.config";
            }
            Change::Edit { path, line } => self.edit(path, |text| text.push_str(line)),
            Change::Insertion { path, line, place } => self.edit(path, |text| {
                let gaps = Vec::from_iter(text.match_indices("\n\n").map(|(at, _)| at + 1));
                text.insert_str(gaps[place % gaps.len()], line);
            }),
            Change::Shadow { path, line } => space.write(format!("mine/{path}.append"), line),
            Change::NoShadows => drop(space.sh("rm -r mine; mkdir mine")),
            Change::Variable(variable) => self.variable = *variable,
        }
    }

    fn edit(&self, path: &str, change: impl FnOnce(&mut String)) {
        let mut text = self.space.read(&format!("src/{path}"));
        if !self.space.exists(&format!("pristine/{path}")) {
            self.space.write(format!("pristine/{path}"), &text);
        }
        change(&mut text);
        self.space.write(format!("src/{path}"), text);
    }

    fn arguments(&self, goals: &[&'static str]) -> Vec<&'static str> {
        let configs = [self.base, "small.config", "toolchain.config", "symbols.config"];
        let configs = configs.into_iter().flat_map(|config| ["--config", config]);
        configs.chain(["--shadow", "mine"]).chain(self.variables()).chain(goals.iter().copied()).collect()
    }

    /// Runs plain make in `clean` with the configuration of `out`, and compares the two trees: `goals`, or
    /// everything if there are none. `run` is kbh's build of the same. Returns whether they could be built.
    fn compare_with_make(&self, run: &Run, goals: &[&'static str]) -> Result<bool, String> {
        let (space, jobs) = (self.space, jobs());
        space.sh("mkdir -p clean; [ ! -e out/.config ] || cmp -s out/.config clean/.config || cp out/.config clean");
        let words = [&self.variables()[..], goals, &[&jobs]].concat();
        let made = space.make_command(&["--shadow", "mine", "-o", "clean"], &words).output().unwrap();
        match (run.code, made.status.success()) {
            (Some(0), true) => {}
            (Some(1), false) => return Ok(false),
            (code, is_made) => {
                return Err(format!("kbh ended with {code:?}; make succeeded: {is_made}\n{}", run.stderr));
            }
        }
        let read = |tree: &str, path: &str| fs::read(space.path(tree).join(path)).ok();
        let differs = |path: &&&str| read("out", path).is_none() || read("out", path) != read("clean", path);
        let differing = match goals {
            [] => space.differences("out", "clean"),
            _ => goals.iter().chain(&PREPARED).filter(differs).map(Into::into).collect(),
        };
        if differing.is_empty() { Ok(true) } else { Err(format!("the trees differ in {differing:?}")) }
    }

    fn compare_with_clean_make(&self, run: &Run, goals: &[&'static str]) -> Result<bool, String> {
        self.space.sh("rm -rf clean");
        self.compare_with_make(run, goals)
    }

    fn build(&self, goals: &[&'static str]) -> Run {
        Run::of(self.space.build_command(&self.arguments(goals)).output().unwrap())
    }

    fn take(&mut self, step: &Step) -> Result<(), String> {
        self.apply(&step.change);
        if let Some(delay) = step.kill_after {
            // The whole kernel is asked for, so that the build is sure to be under way.
            let mut command = self.space.build_command(&self.arguments(&[]));
            let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
            std::thread::sleep(delay);
            child.kill().and_then(|()| child.wait()).unwrap();
        }
        let run = self.build(&step.sample);
        // make goes on in its last tree, since building its tools anew would take most of the walk's time. It
        // misses some changes there, such as a shadow that has gone, so only a clean make can convict kbh.
        step.sample.iter().for_each(|object| drop(fs::remove_file(self.space.path("clean").join(object))));
        let is_built = self.compare_with_make(&run, &step.sample).or_else(|_| {
            println!("    asking a clean make");
            self.compare_with_clean_make(&run, &step.sample)
        })?;
        if !is_built {
            println!("    neither kbh nor make can build this");
        }
        Ok(())
    }

    fn compare_whole_trees(&self) -> Result<(), String> {
        let unbuilt = || "the last configuration does not build, so no whole trees could be compared".into();
        self.compare_with_clean_make(&self.build(&[]), &[])?.then_some(()).ok_or_else(unbuilt)
    }
}

/// Returns the steps up to the first difference, and that difference.
fn first_difference(
    space: &Space,
    toolchain: Toolchain,
    history: &[Step],
    is_whole: bool,
) -> Option<(Vec<Step>, String)> {
    let mut walk = Walk::start(space, toolchain);
    for (index, step) in history.iter().enumerate() {
        println!("  {}: {step:?}", index + 1);
        if let Err(difference) = walk.take(step) {
            return Some((history[..=index].to_vec(), difference));
        }
    }
    is_whole
        .then(|| walk.compare_whole_trees().err())
        .flatten()
        .map(|difference| (history.to_vec(), difference))
}

/// Leaves out ever smaller runs of steps, for as long as a difference remains.
fn shorten(mut history: Vec<Step>, mut fails: impl FnMut(&[Step]) -> Option<Vec<Step>>) -> Vec<Step> {
    let mut length = history.len() / 2;
    while length > 0 {
        let mut start = 0;
        while start + length <= history.len() {
            match fails(&[&history[..start], &history[start + length..]].concat()) {
                Some(shorter) => history = shorter,
                None => start += length,
            }
        }
        length /= 2;
    }
    history
}

fn main() -> ExitCode {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    let toolchains =
        if options.toolchains.is_empty() { Toolchain::value_variants() } else { &options.toolchains };
    for &toolchain in toolchains {
        println!("seed {seed}, {toolchain:?}, Linux {}", options.linux);
        let space = linux(&options.linux);
        let history = draw_history(&space, &mut Rng::with_seed(seed ^ toolchain as u64), &options);
        if let Some((failing, difference)) =
            first_difference(&space, toolchain, &history, !options.samples_only)
        {
            println!("{difference}\nlooking for a shorter history");
            let is_whole = !options.samples_only && failing.len() == history.len();
            let shortest =
                shorten(failing, |steps| Some(first_difference(&space, toolchain, steps, is_whole)?.0));
            println!("FAILED with seed {seed}, {toolchain:?}: {difference}\nshortest history: {shortest:#?}");
            return ExitCode::FAILURE;
        }
        let kills = history.iter().filter(|step| step.kill_after.is_some()).count();
        println!("{} changes and {kills} kills made no difference", history.len());
    }
    ExitCode::SUCCESS
}
