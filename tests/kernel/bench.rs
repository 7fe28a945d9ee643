//! Times kbh beside make and ccache, and prints each ratio with its spread. It asserts no time.

#[path = "../casd.rs"]
mod casd;
#[path = "../harness.rs"]
mod harness;
mod workload;

use std::process::Command;
use std::time::Instant;

use harness::{KBH, Run, Space};
use workload::{linux, small};

const ROUNDS: usize = 5;
const JOBS: &str = "-j2";

fn main() {
    let names: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let parts: [(&str, fn()); 4] =
        [("small", small_rows), ("shared", shared), ("scale", scale), ("defconfig", defconfig)];
    assert!(
        names.iter().all(|name| parts.iter().any(|(known, _)| known == name)),
        "the parts are small, shared, scale, defconfig"
    );
    for (name, part) in parts {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            println!(
                "\n{name}\n{:34} {:>22} {:>22} {:>22} {:>8}",
                "case", "peer, s", "kbh, s", "peer / kbh", "kbh, MB"
            );
            part();
        }
    }
}

/// One run of kbh.
struct Sample {
    seconds: f64,
    /// kbh's own peak, without the commands that it starts.
    megabytes: u64,
}

fn time(mut command: Command) -> f64 {
    let start = Instant::now();
    Run::of(command.output().unwrap()).ok();
    start.elapsed().as_secs_f64()
}

fn kbh(space: &Space, arguments: &[&str]) -> Sample {
    let log = std::fs::File::create(space.path("kbh.log")).unwrap();
    let mut command = space.command(KBH);
    command.args(["build", JOBS]).args(arguments).stdout(log.try_clone().unwrap()).stderr(log);
    let start = Instant::now();
    let mut child = command.spawn().unwrap();
    let status = format!("/proc/{}/status", child.id());
    let watcher = std::thread::spawn(move || {
        let peak = || {
            std::thread::sleep(std::time::Duration::from_millis(10));
            let text = std::fs::read_to_string(&status).ok()?;
            text.split("VmHWM:").nth(1)?.split_whitespace().next()?.parse::<u64>().ok()
        };
        std::iter::from_fn(peak).max().unwrap_or(0) / 1024
    });
    assert!(child.wait().unwrap().success(), "{}", space.read("kbh.log"));
    Sample { seconds: start.elapsed().as_secs_f64(), megabytes: watcher.join().unwrap() }
}

fn row(case: &str, samples: &[(f64, Sample)]) {
    let spread = |value: fn(&(f64, Sample)) -> f64| {
        let mut values: Vec<_> = samples.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        match values[..] {
            [low, .., high] => format!("{:.2} ({low:.2}-{high:.2})", values[values.len() / 2]),
            _ => format!("{:.2}", values[0]),
        }
    };
    let (peer, own, ratio) =
        (spread(|pair| pair.0), spread(|pair| pair.1.seconds), spread(|pair| pair.0 / pair.1.seconds));
    let megabytes = samples.iter().map(|pair| pair.1.megabytes).max().unwrap_or(0);
    println!("{case:34} {peer:>22} {own:>22} {ratio:>22} {megabytes:>8}");
}

/// Both tools start each row from the same whole `.config` in their object tree.
struct Race<'a> {
    space: &'a Space,
    shadows: &'a [&'a str],
}

impl Race<'_> {
    fn configure(&self, out: &str, config: &str) {
        self.space.sh(&format!("mkdir -p {out}; cp {config} {out}/.config"));
    }

    fn make(&self, options: &[&str], words: &[&str]) -> f64 {
        time(self.space.make_command(&[self.shadows, options].concat(), &[words, &[JOBS]].concat()))
    }

    fn kbh(&self, source: &str, out: &str, more: &[&str]) -> Sample {
        kbh(self.space, &[self.shadows, &["-C", source, "-o", out], more].concat())
    }

    fn both(&self, words: &[&str]) -> (f64, Sample) {
        (self.make(&["-o", "made"], words), self.kbh("src", "out", words))
    }

    fn repeat(&self, case: &str, round: impl FnMut(usize) -> (f64, Sample)) {
        row(case, &Vec::from_iter((0..ROUNDS).map(round)));
    }

    fn cold_and_idle(&self) {
        self.space.sh("rm -rf store out; sync");
        ["made", "out"].into_iter().for_each(|out| self.configure(out, "whole.config"));
        row("empty store", &[self.both(&[])]);
        self.space.assert_same("made", "out");
        self.repeat("nothing changed", |_| self.both(&[]));
    }

    /// From an empty object tree.
    fn ccache(&self) -> f64 {
        self.space.sh("rm -rf cached");
        self.configure("cached", "whole.config");
        self.make(&["-o", "cached", "--ccache", "ccache"], &["CC=ccache gcc"])
    }

    /// Every file of the source tree gets a new change time, as in a new checkout.
    fn new_checkout(&self, more: &[&str]) -> Sample {
        self.space.sh("rm -rf copy fresh; cp -al src copy; sync");
        self.configure("fresh", "whole.config");
        self.kbh("copy", "fresh", more)
    }
}

fn small_rows() {
    const DRIVERS: [&str; ROUNDS] =
        ["EEPROM_93CX6", "DUMMY_IRQ", "ENCLOSURE_SERVICES", "TTY_PRINTK", "NULL_TTY"];
    let space = linux("6.12");
    let race = Race { space: &space, shadows: &["--shadow", "hello"] };
    let resolve = |more: &[&str], name: &str| {
        space.build(&small(&[more, &["outputmakefile"]].concat()));
        space.sh(&format!("mv out/.config {name}"));
    };
    resolve(&[], "whole.config");
    for driver in DRIVERS {
        space.write("driver.config", format!("CONFIG_{driver}=y\n"));
        resolve(&["--config", "driver.config"], driver);
        assert!(space.read(driver).contains(&format!("CONFIG_{driver}=y")));
    }
    race.cold_and_idle();

    race.ccache();
    let (mut replayed, mut planned) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let peer = race.ccache();
        replayed.push((peer, race.new_checkout(&[])));
        planned.push((peer, race.new_checkout(&["--replan"])));
    }
    row("new checkout, beside warm ccache", &replayed);
    row("the same with --replan", &planned);

    race.both(&[]);
    let switch = |config| {
        ["made", "out"].into_iter().for_each(|out| race.configure(out, config));
        race.both(&[])
    };
    let (on, off): (Vec<_>, Vec<_>) =
        DRIVERS.map(|driver| (switch(driver), switch("whole.config"))).into_iter().unzip();
    row("one driver turned on", &on);
    row("and turned off again", &off);

    race.repeat("comment added to one .c file", |round| {
        space.append("src/lib/sort.c", &format!("/* {round} */\n"));
        race.both(&[])
    });
    race.both(&["bzImage"]);
    race.repeat("code changed, to bzImage", |round| {
        space.append("src/lib/sort.c", &format!("int bench_{round} = {round};\n"));
        race.both(&["bzImage"])
    });
}

/// A new developer, with an empty store, beside one whose local ccache is warm.
fn shared() {
    let space = linux("6.12");
    let (race, casd) = (Race { space: &space, shadows: &["--shadow", "hello"] }, casd::Casd::start(&space));
    let traffic = |case: &str| {
        println!("{case}: {}", space.read("kbh.log").lines().rfind(|line| line.contains("servers:")).unwrap())
    };
    space.kbh(&["key", "generate"]).ok();
    let upload = small(&[
        "-C",
        "src",
        "-o",
        "out",
        "--remote-cache",
        &casd.url,
        "--upload",
        "--signing-key",
        "kbh.key",
    ]);
    kbh(&space, &upload);
    traffic("first upload");
    space.sh("cp out/.config whole.config");
    race.ccache();
    let download = |more: &[&str]| {
        space.sh("rm -rf copy fresh empty; cp -al src copy; sync");
        let own = [
            "-C",
            "copy",
            "-o",
            "fresh",
            "--store",
            "empty",
            "--remote-cache",
            &casd.url,
            "--trusted-key",
            "kbh.key.pub",
        ];
        kbh(&space, &small(&[&own[..], more].concat()))
    };
    let rounds = Vec::from_iter((0..3).map(|_| (race.ccache(), download(&[]))));
    traffic("download");
    space.assert_same("out", "fresh");
    row("empty store, shared cache", &rounds);
    row(
        "the same with --outputs final",
        &Vec::from_iter(rounds.iter().map(|&(peer, _)| (peer, download(&["--outputs", "final"])))),
    );
    traffic("download of final outputs");

    download(&[]);
    space.append("src/lib/sort.c", "int bench = 1;\n");
    kbh(&space, &upload);
    traffic("upload after one edit");
    kbh(&space, &small(&["-C", "src", "-o", "fresh", "--store", "empty", "--remote-cache", &casd.url]));
    traffic("download of that edit");
}

fn defconfig() {
    let space = linux("6.12");
    space.build(&["--config", "defconfig", "outputmakefile"]);
    space.sh("mv out/.config whole.config");
    let race = Race { space: &space, shadows: &[] };
    race.cold_and_idle();
    race.repeat("new checkout, beside idle make", |_| {
        (race.make(&["-o", "made"], &[]), race.new_checkout(&[]))
    });
}

/// Folders of 100 actions, each of which reads a source and 20 shared headers.
fn scale() {
    for actions in [3_000, 30_000] {
        let space = Space::new(
            "ifdef D
            $(D)/all: $(patsubst /src/%.in,%.out,$(wildcard /src/$(D)/*.in)) ; @cat $^ > $@
            %.out: %.in ; @mkdir -p $(D); cat $< /src/headers/* > $@
            else
            FOLDERS := $(notdir $(wildcard /src/d*))
            .PHONY: $(FOLDERS)
            all: $(FOLDERS)
            $(FOLDERS): ; @$(MAKE) -f /src/Makefile D=$@
            endif",
        );
        (0..20).for_each(|header| space.write(format!("src/headers/{header}"), format!("{header}\n")));
        for source in (0..actions).filter(|source| source % 100 != 99) {
            space.write(format!("src/d{}/{source}.in", source / 100), format!("{source}\n"));
        }
        space.write("whole.config", "");
        println!("{actions} actions:");
        let race = Race { space: &space, shadows: &[] };
        race.cold_and_idle();
        race.repeat("one source changed", |round| {
            space.append("src/d7/700.in", &format!("{round}\n"));
            race.both(&[])
        });
    }
}
