//! Times kbh beside make and ccache, and prints each ratio with its spread. It asserts no time.

#[path = "../docker.rs"]
mod docker;
#[path = "../harness.rs"]
mod harness;
mod matrix;
#[path = "../relay.rs"]
mod relay;
mod series;
#[path = "../servers.rs"]
mod servers;
mod timing;
mod workload;

use std::time::Duration;

use harness::Space;
use servers::Server;
use timing::{JOBS, Sample, kbh, row, time};
use workload::{linux, small};

const ROUNDS: usize = 5;
/// How often a build from nothing is timed.
const LONG_ROUNDS: usize = 3;

fn main() {
    let names: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let parts: [(&str, fn()); 16] = [
        ("small-first", || small_race(&linux("6.12")).first_builds()),
        ("small", small_rows),
        ("btf", with_type_information),
        ("settings", link_settings),
        ("headers", headers),
        ("ccache", beside_ccache),
        ("distro-first", || distro_race(&linux("6.12")).first_builds()),
        ("distro", distro),
        ("defconfig-first", || defconfig_race(&linux("6.12"), &[]).first_builds()),
        ("defconfig", defconfig),
        ("shared", shared),
        ("series", beside_rebase),
        ("matrix", matrix::beside_ccache),
        ("scale", scale),
        ("container", || container(0)),
        ("container-user", || container(1000)),
    ];
    let known = parts.map(|(name, _)| name);
    assert!(names.iter().all(|name| known.contains(&&name[..])), "the parts are {}", known.join(", "));
    for (name, part) in parts {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            timing::heading(name);
            part();
        }
    }
}

/// Both tools start each row from the same whole `.config` in their object tree: `made` for make, and `out` for kbh.
struct Race<'a> {
    space: &'a Space,
    shadows: &'a [&'a str],
    /// The targets of every build that names no others.
    goals: &'a [&'a str],
}

impl Race<'_> {
    fn configure(&self, out: &str, config: &str) {
        self.space.sh(&format!("mkdir -p {out}; cp {config} {out}/.config"));
    }

    /// Writes the whole configuration that the `--config` list in `arguments` gives to the file `name`.
    fn resolve(&self, arguments: &[&str], name: &str) {
        self.space.build(&[self.shadows, arguments, &["-o", "resolved", "outputmakefile"]].concat());
        self.space.sh(&format!("mv resolved/.config {name}"));
    }

    /// Times make alone, without the mounts that `plain-make` sets up for it.
    fn make(&self, options: &[&str], words: &[&str]) -> f64 {
        let options = [self.shadows, options].concat();
        let run = |words: &[&str]| time(self.space.make_command(&options, words));
        let set_up = run(&["--version"]).min(run(&["--version"]));
        run(&[words, &[JOBS]].concat()) - set_up
    }

    fn kbh(&self, source: &str, out: &str, more: &[&str]) -> Sample {
        kbh(self.space, &[self.shadows, &["-C", source, "-o", out], more].concat())
    }

    fn both(&self, words: &[&str]) -> (f64, Sample) {
        let words = if words.is_empty() { self.goals } else { words };
        (self.make(&["-o", "made"], words), self.kbh("src", "out", words))
    }

    fn repeat(&self, case: &str, round: impl FnMut(usize) -> (f64, Sample)) {
        row(case, &Vec::from_iter((0..ROUNDS).map(round)));
    }

    fn first_builds(&self) {
        let pair = |round| {
            self.space.sh("rm -rf store made out; sync");
            ["made", "out"].into_iter().for_each(|out| self.configure(out, "whole.config"));
            // They take turns to go first, so that a drift of the machine's speed favours neither.
            let own = (round % 2 == 1).then(|| self.kbh("src", "out", self.goals));
            let peer = self.make(&["-o", "made"], self.goals);
            (peer, own.unwrap_or_else(|| self.kbh("src", "out", self.goals)))
        };
        row("empty store", &Vec::from_iter((0..LONG_ROUNDS).map(pair).inspect(timing::progress)));
        self.space.assert_same("made", "out");
    }

    fn copy_warm_store(&self) {
        if let Some(store) = std::env::var_os("BENCH_STORE") {
            self.space.sh(&format!("rm -rf store; cp -a '{}' store", store.display()));
        }
    }

    /// Builds once, untimed and with kbh alone. make takes a copy of that tree for its own once all the files have one time.
    fn warm_up(&self) {
        self.copy_warm_store();
        self.configure("out", "whole.config");
        self.kbh("src", "out", self.goals);
        self.space
            .sh("cp -r out made; rm -r made/.kbh; touch now; find made -exec touch -h -r now {} +; sync");
        self.both(&[]);
    }

    fn idle(&self) {
        self.repeat("nothing changed", |_| self.both(&[]));
    }

    /// Puts `line` before the first line of the source `file` that begins with `anchor`.
    fn insert(&self, file: &str, anchor: &str, line: &str) {
        let (path, anchor) = (format!("src/{file}"), format!("\n{anchor}"));
        let text = self.space.read(&path);
        assert!(text.contains(&anchor), "{file} lacks {anchor}");
        self.space.write(path, text.replacen(&anchor, &format!("\n{line}{anchor}"), 1));
    }

    /// Adds code and no symbol, so that all behind it moves.
    fn add_code(&self, number: usize) {
        self.insert("lib/sort.c", "\tif (!a)", &format!("\tif (size == 100{number}) a -= n / 1{number}1;"));
    }

    fn lengthen_a_function(&self) {
        self.repeat("a line added to a function", |round| {
            self.add_code(round);
            self.both(&[])
        });
        self.space.sh("cmp made/vmlinux out/vmlinux");
    }

    /// Turns each of `symbols`, such as `SRAM=y`, on and then off again.
    fn switch(&self, symbols: [&str; ROUNDS]) {
        let build = |config: &str| {
            ["made", "out"].into_iter().for_each(|out| self.configure(out, config));
            self.both(&[])
        };
        let on_and_off = |symbol| {
            let line = format!("CONFIG_{symbol}\n");
            self.space.write("one.config", &line);
            // Another store keeps Kconfig's results from the timed build.
            let list = ["--store", "aside", "--config", "whole.config", "--config", "one.config"];
            self.resolve(&list, "on.config");
            assert!(
                self.space.read("on.config").contains(&line)
                    && !self.space.read("whole.config").contains(&line)
            );
            (build("on.config"), build("whole.config"))
        };
        let (on, off): (Vec<_>, Vec<_>) = symbols.map(on_and_off).into_iter().unzip();
        row("one driver turned on", &on);
        row("and turned off again", &off);
    }

    /// Adds a variable to the source `file`, so that its object changes.
    fn edit(&self, file: &str, round: usize) {
        let name = file.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
        self.space.append(&format!("src/{file}"), &format!("int bench_{name}_{round} = 1;\n"));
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

fn small_race(space: &Space) -> Race<'_> {
    let race = Race { space, shadows: &["--shadow", "hello"], goals: &[] };
    race.resolve(&workload::base(&["--config", "hello.config"]), "whole.config");
    race
}

fn small_rows() {
    let space = linux("6.12");
    let race = small_race(&space);
    race.warm_up();
    race.idle();
    race.switch(["EEPROM_93CX6=y", "DUMMY_IRQ=y", "ENCLOSURE_SERVICES=y", "TTY_PRINTK=y", "NULL_TTY=y"]);
    race.repeat("comment added to one .c file", |round| {
        space.append("src/lib/sort.c", &format!("/* {round} */\n"));
        race.both(&[])
    });
    race.lengthen_a_function();
    race.repeat("new file and its Makefile line", |round| {
        space.write(format!("src/lib/bench{round}.c"), format!("int bench{round} = 1;\n"));
        space.append("src/lib/Makefile", &format!("obj-y += bench{round}.o\n"));
        race.both(&[])
    });
    race.repeat("edit, then x.o as a new target", |round| {
        let name = ["lib/bsearch", "lib/kfifo", "fs/pipe", "kernel/range", "mm/mmzone"][round];
        race.edit(&format!("{name}.c"), round);
        race.both(&[&format!("{name}.o")])
    });
}

fn with_type_information() {
    let space = linux("6.12");
    let race = Race { space: &space, shadows: &[], goals: &[] };
    let symbols = ["DEBUG_KERNEL", "DEBUG_INFO_DWARF4", "BPF_SYSCALL", "DEBUG_INFO_BTF"];
    space.write("btf.config", symbols.map(|symbol| format!("CONFIG_{symbol}=y\n")).concat());
    race.resolve(&workload::base(&["--config", "btf.config"]), "whole.config");
    assert!(space.read("whole.config").contains("CONFIG_DEBUG_INFO_BTF=y"));
    race.warm_up();
    race.lengthen_a_function();
}

/// What some of Kbuild's own settings do to kbh's time for an edit. The peer is kbh with the small kernel as it is.
fn link_settings() {
    let space = linux("6.12");
    let race = Race { space: &space, shadows: &[], goals: &[] };
    race.copy_warm_store();
    let cases: [(&str, &[&str]); 7] = [
        ("", &[]),
        ("CONFIG_KERNEL_GZIP=y", &[]),
        ("CONFIG_KERNEL_LZ4=y", &[]),
        ("CONFIG_KALLSYMS_ALL=y", &[]),
        ("# CONFIG_KALLSYMS is not set", &[]),
        ("# CONFIG_X86_KERNEL_IBT is not set", &[]),
        ("", &["LD=ld.lld"]),
    ];
    let build = |number: usize| {
        let (fragment, (line, variables)) = (format!("{number}.config"), cases[number]);
        space.write(&fragment, format!("{line}\n"));
        let arguments = [&workload::base(&["--config", &fragment]), variables].concat();
        let sample = race.kbh("src", &format!("out{number}"), &arguments);
        assert!(space.read(&format!("out{number}/.config")).contains(line));
        sample
    };
    (0..cases.len()).for_each(|number| _ = build(number));
    let mut rows = cases.map(|_| Vec::new());
    for round in 0..ROUNDS {
        // Each case has an edit of its own, or it would find its compile and link in the store.
        let edited = |number| {
            race.add_code(round * cases.len() + number);
            build(number)
        };
        let usual = edited(0).seconds;
        (1..cases.len()).for_each(|number| rows[number].push((usual, edited(number))));
    }
    for ((line, variables), samples) in cases.iter().zip(&rows).skip(1) {
        row(variables.first().unwrap_or(line), samples);
    }
}

/// Changes to headers that nearly every file includes, and that no compile can see. The peer has ccache.
fn headers() {
    let space = linux("6.12");
    let race = defconfig_race(&space, &["mm/"]);
    race.warm_up();
    race.configure("cached", "whole.config");
    let peer = || race.make(&["-o", "cached", "--ccache", "ccache"], &["CC=ccache gcc", "mm/"]);
    peer();
    race.repeat("a comment in list.h", |round| {
        // No line moves, or ccache would miss too.
        space.sh(&format!("sed -i 's/Circular doubly/& {round}/' src/include/linux/list.h"));
        (peer(), race.kbh("src", "out", race.goals))
    });
    race.repeat("a new macro in errno.h", |round| {
        race.insert(
            "include/linux/errno.h",
            "#define ENOGRACE",
            &format!("#define EBENCHMARK{round} 60{round}"),
        );
        (peer(), race.kbh("src", "out", race.goals))
    });
}

fn beside_ccache() {
    let space = linux("6.12");
    let race = small_race(&space);
    race.ccache();
    race.new_checkout(&[]);
    let (mut replayed, mut planned) = (Vec::new(), Vec::new());
    for _ in 0..LONG_ROUNDS {
        let peer = race.ccache();
        replayed.push((peer, race.new_checkout(&[])));
        planned.push((peer, race.new_checkout(&["--replan"])));
    }
    row("new checkout, beside warm ccache", &replayed);
    row("the same with --replan", &planned);
}

/// Debian's configuration has the real graph of a distribution's drivers. Their sources are emptied, apart from
/// those of the programs that the build runs, so that the compiles are cheap.
fn distro_race(space: &Space) -> Race<'_> {
    space.sh("grep -rLZ --include='*.c' -e '^int main(' -e '^main(' src/drivers | xargs -0 truncate -s 0");
    space.sh("xz -dc /usr/src/linux-config-6.12/config.amd64_none_amd64.xz > debian.config");
    let race = Race { space, shadows: &[], goals: &["drivers/"] };
    race.resolve(&["--config", "debian.config"], "whole.config");
    race
}

fn distro() {
    let space = linux("6.12");
    let race = distro_race(&space);
    race.warm_up();
    race.idle();
    race.repeat("one driver edited", |round| {
        race.edit("drivers/net/dummy.c", round);
        race.both(&[])
    });
    race.switch(["DUMMY_IRQ=m", "LATTICE_ECP3_CONFIG=m", "DW_XDATA_PCIE=m", "XILINX_SDFEC=m", "NULL_TTY=m"]);
}

fn defconfig_race<'a>(space: &'a Space, goals: &'a [&'a str]) -> Race<'a> {
    let race = Race { space, shadows: &[], goals };
    race.resolve(&["--config", "defconfig"], "whole.config");
    race
}

fn defconfig() {
    let space = linux("6.12");
    let race = defconfig_race(&space, &[]);
    race.warm_up();
    race.idle();
    race.lengthen_a_function();
    race.switch(["EEPROM_93CX6=y", "DUMMY_IRQ=y", "ENCLOSURE_SERVICES=y", "DW_XDATA_PCIE=y", "NULL_TTY=y"]);
}

/// A new developer, with an empty store, beside one whose local ccache is warm.
fn shared() {
    let space = linux("6.12");
    let (race, casd) =
        (Race { space: &space, shadows: &["--shadow", "hello"], goals: &[] }, Server::casd(&space));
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
    let download = |url: &str, more: &[&str]| {
        space.sh("rm -rf copy fresh empty; cp -al src copy; sync");
        let own = [
            "-C",
            "copy",
            "-o",
            "fresh",
            "--store",
            "empty",
            "--remote-cache",
            url,
            "--trusted-key",
            "kbh.key.pub",
        ];
        let sample = kbh(&space, &small(&[&own[..], more].concat()));
        assert!(space.read("kbh.log").contains(" 0 executed"), "{}", space.read("kbh.log"));
        sample
    };
    let (nginx, moto) = (Server::nginx(&space, servers::free_port(), ""), Server::moto(&space));
    space.write("aws-credentials", "[default]\naws_access_key_id = KEY\naws_secret_access_key = secret\n");
    for (name, url) in [("HTTP", &nginx.url), ("S3", &moto.url)] {
        let pushed =
            space.kbh(&["store", "push", "-o", "out", "--remote-cache", url, "--signing-key", "kbh.key"]);
        print!("first upload, {name}: {}", pushed.ok().stdout);
    }
    let [far_nginx, far_moto] =
        [&nginx, &moto].map(|server| relay::relay(server.port, Duration::from_millis(20), f64::INFINITY));
    let cases: [(_, _, &[&str]); 6] = [
        ("empty store, gRPC", casd.url.clone(), &[]),
        ("the same with --outputs final", casd.url.clone(), &["--outputs", "final"]),
        ("empty store, HTTP", nginx.url.clone(), &[]),
        ("the same, 20 ms away", format!("http://127.0.0.1:{far_nginx}"), &[]),
        ("empty store, S3", moto.url.clone(), &[]),
        ("the same, 20 ms away", servers::bucket_url(far_moto), &[]),
    ];
    let mut rounds = cases.each_ref().map(|_| Vec::new());
    for round in 0..LONG_ROUNDS {
        let peer = race.ccache();
        for ((case, url, more), samples) in cases.iter().zip(&mut rounds) {
            samples.push((peer, download(url, more)));
            if round == 0 {
                traffic(case);
            }
            if round == 0 && more.is_empty() {
                space.assert_same("out", "fresh");
            }
        }
    }
    cases.iter().zip(&rounds).for_each(|((case, ..), samples)| row(case, samples));

    download(&casd.url, &[]);
    space.append("src/lib/sort.c", "int bench = 1;\n");
    kbh(&space, &upload);
    traffic("upload after one edit");
    kbh(&space, &small(&["-C", "src", "-o", "fresh", "--store", "empty", "--remote-cache", &casd.url]));
    traffic("download of that edit");
}

/// `kbh check` beside `git rebase --exec make`, with one object tree for each architecture. Each round has a new series,
/// and begins with the base in the store, in the object trees and in ccache.
fn beside_rebase() {
    let space = series::linux_in_git();
    // An empty LOCALVERSION spares make the calls of git, and gives it the version that kbh has.
    let make = |(name, variables): (&str, &[&str])| {
        let prefix =
            variables.iter().find_map(|word| word.strip_prefix("CROSS_COMPILE=")).unwrap_or_default();
        let (make, variables) = (harness::repository("tests/plain-make"), variables.join(" "));
        format!(
            "if '{make}' -C src -o {name} --ccache ccache -- -s {JOBS} {variables} 'CC=ccache {prefix}gcc' LOCALVERSION= \"$@\"
            then ln -f {name}/vmlinux \"{name}.$(git -C src rev-list --count base..)\" || true; fi\n"
        )
    };
    space.script("make-both", &format!("cd \"${{0%/*}}\"\n{}", series::VARIANTS.map(make).concat()));
    space.sh("git -C src checkout -q -b empty; git -C src commit -q --allow-empty -m empty");
    space.kbh(&["build", "--all", "outputmakefile"]).ok();
    series::VARIANTS
        .iter()
        .for_each(|(name, _)| drop(space.sh(&format!("mkdir {name}; cp kbh-out/{name}/.config {name}"))));
    for more in [&[][..], &["--objects"]] {
        space.kbh(&[&["check", "base.."], more].concat()).ok();
    }
    let script = |text: &str| {
        let mut command = space.command("sh");
        command.args(["-ec", text]);
        time(command)
    };
    let rebase = || {
        let set_up = script("./make-both --version").min(script("./make-both --version"));
        script("cd src; git rebase -q --exec ../make-both base") - 10.0 * set_up
    };
    let check =
        |more: &[&str]| timing::run(&space, &[&["check", JOBS, "base..", "--json", "-s"], more].concat(), 1);
    let (mut first, mut objects, mut reworded) = (Vec::new(), Vec::new(), Vec::new());
    for round in 0..LONG_ROUNDS {
        space.sh("git -C src checkout -q base; ./make-both; sync");
        series::commit_series(&space, 2 * round);
        let objects_only = check(&["--objects"]);
        series::commit_series(&space, 2 * round + 1);
        let (peer, whole) = (rebase(), check(&[]));
        let report: serde_json::Value = serde_json::from_str(&space.read("kbh.log")).unwrap();
        for (at, commit) in (1..).zip(report["commits"].as_array().unwrap()) {
            for build in commit["builds"].as_array().unwrap().iter().filter(|build| build["ok"] == true) {
                let made = format!("{}.{at}", build["variant"].as_str().unwrap());
                assert_eq!(build["vmlinux"], series::digest_of(&space, &made), "{made}");
            }
        }
        first.push((peer, whole));
        objects.push((peer, objects_only));
        space.sh("cd src; GIT_SEQUENCE_EDITOR='sed -i 1s/pick/reword/' GIT_EDITOR='sed -i 1s/$/!/' git rebase -qi base");
        reworded.push((rebase(), check(&[])));
        [&first, &objects, &reworded].into_iter().for_each(|samples| timing::progress(&samples[round]));
    }
    row("a new series of ten commits", &first);
    row("the same with --objects", &objects);
    row("after rewording the first commit", &reworded);
}

/// Both tools run under `docker run` with no options, so kbh uses the portable sandbox.
fn container(user: u32) {
    let space = linux("6.12");
    let image = docker::Image::new(&space, docker::KERNEL_PACKAGES, "");
    let race = Race { space: &space, shadows: &[], goals: &[] };
    race.resolve(&workload::base(&["--toolchain", "root"]), "whole.config");
    let pair = |round| {
        space.sh("rm -rf home");
        ["home/made", "home/out"].into_iter().for_each(|out| race.configure(out, "whole.config"));
        space.sh(&format!("chown -R {user}:{user} home; sync"));
        let script = format!("kbh build {JOBS} -C src -o home/out --store home/store");
        let kbh = || time(image.script(user, &script));
        let own = (round % 2 == 1).then(kbh);
        let peer = time(image.make(user, "home/made", &[JOBS]));
        (peer, Sample::of_time(own.unwrap_or_else(kbh)))
    };
    let pairs = Vec::from_iter((0..LONG_ROUNDS).map(pair).inspect(timing::progress));
    row(&format!("empty store, as user {user}"), &pairs);
    space.assert_same("home/made", "home/out");
}

/// Directories of 100 actions, each of which reads a source and 20 shared headers.
fn scale() {
    for actions in [3_000, 30_000] {
        let space = Space::new(
            "ifdef D
            $(D)/all: $(patsubst /src/%.in,%.out,$(wildcard /src/$(D)/*.in)) ; @cat $^ > $@
            %.out: %.in ; @mkdir -p $(D); cat $< /src/headers/* > $@
            else
            DIRECTORIES := $(notdir $(wildcard /src/d*))
            .PHONY: $(DIRECTORIES)
            all: $(DIRECTORIES)
            $(DIRECTORIES): ; @$(MAKE) -f /src/Makefile D=$@
            endif",
        );
        (0..20).for_each(|header| space.write(format!("src/headers/{header}"), format!("{header}\n")));
        for source in (0..actions).filter(|source| source % 100 != 99) {
            space.write(format!("src/d{}/{source}.in", source / 100), format!("{source}\n"));
        }
        space.write("whole.config", "");
        println!("{actions} actions:");
        let race = Race { space: &space, shadows: &[], goals: &[] };
        race.first_builds();
        race.idle();
        race.repeat("one source changed", |round| {
            space.append("src/d7/700.in", &format!("{round}\n"));
            race.both(&[])
        });
    }
}
