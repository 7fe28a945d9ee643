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

use harness::Space;
use workload::{jobs, linux};

/// Objects that every configuration has. Between them they use much of the core headers.
#[rustfmt::skip]
const OBJECTS: [&str; 10] = [
    "init/main.o", "init/version.o", "kernel/sys.o", "kernel/panic.o", "kernel/params.o", "mm/util.o", "fs/open.o",
    "lib/sort.o", "lib/vsprintf.o", "drivers/base/bus.o",
];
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
    Symbol { name: String, value: char },
    Randconfig { seed: u32 },
    Edit { path: String, line: String },
    Shadow { path: String, line: String },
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

fn draw_change(rng: &mut Rng, symbols: &[String]) -> Change {
    let path = match rng.bool() {
        true => format!("include/linux/{}.h", rng.choice(HEADERS).unwrap()),
        false => rng.choice(OBJECTS).unwrap().replace(".o", ".c"),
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
    match rng.u8(0..16) {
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
    let step = |index| Step {
        change: draw_change(rng, &symbols),
        kill_after: killed.contains(&index).then(|| Duration::from_millis(rng.u64(50..6000))),
        sample: rng.choose_multiple(OBJECTS, 3),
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
            "mkdir -p pristine; cp -r pristine/. src; rm -rf out store mine; mkdir mine; : > symbols.config",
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
            Change::Edit { path, line } => {
                if !space.exists(&format!("pristine/{path}")) {
                    space.write(format!("pristine/{path}"), space.read(&format!("src/{path}")));
                }
                space.append(&format!("src/{path}"), line);
            }
            Change::Shadow { path, line } => space.write(format!("mine/{path}.append"), line),
            Change::NoShadows => drop(space.sh("rm -r mine; mkdir mine")),
            Change::Variable(variable) => self.variable = *variable,
        }
    }

    fn arguments(&self, goals: &[&'static str]) -> Vec<&'static str> {
        let configs = [self.base, "small.config", "toolchain.config", "symbols.config"];
        let configs = configs.into_iter().flat_map(|config| ["--config", config]);
        configs.chain(["--shadow", "mine"]).chain(self.variables()).chain(goals.iter().copied()).collect()
    }

    /// Builds `goals` with kbh, and with plain make from nothing. Returns whether they could be built. If
    /// `host_words` are given, plain make takes its host tools from ccache.
    fn build_both(&self, goals: &[&'static str], host_words: &[&str]) -> Result<bool, String> {
        let run = self.space.try_build(&self.arguments(goals));
        self.space.sh("rm -rf clean; mkdir clean; [ ! -e out/.config ] || cp out/.config clean");
        let jobs = jobs();
        let words = [&self.variables()[..], goals, host_words, &[&jobs]].concat();
        let cache: &[_] = if host_words.is_empty() { &[] } else { &["--ccache", "ccache"] };
        let options = [&["--shadow", "mine", "-o", "clean"], cache].concat();
        match (run.code, self.space.make_command(&options, &words).output().unwrap().status.success()) {
            (Some(0), true) => Ok(true),
            (Some(1), false) => Ok(false),
            (code, is_made) => {
                Err(format!("kbh ended with {code:?}; make succeeded: {is_made}\n{}", run.stderr))
            }
        }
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
        if !self.build_both(&step.sample, &["HOSTCC=ccache gcc"])? {
            println!("    neither kbh nor make can build this");
            return Ok(());
        }
        let read = |tree: &str, object: &str| fs::read(self.space.path(tree).join(object)).ok();
        match step.sample.iter().find(|object| read("out", object) != read("clean", object)) {
            Some(object) => Err(format!("{object} differs")),
            None => Ok(()),
        }
    }

    fn compare_whole_trees(&self) -> Result<(), String> {
        if !self.build_both(&[], &[])? {
            return Err(
                "the last configuration does not build, so the whole trees could not be compared".into()
            );
        }
        let differing = self.space.differences("out", "clean");
        if differing.is_empty() { Ok(()) } else { Err(format!("the trees differ in {differing:?}")) }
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
