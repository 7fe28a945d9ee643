//! `kbh watch` builds after each save.

use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStderr, Stdio};

use rustix::process::{Pid, Signal};

use crate::harness::{KBH, NOTHING, Space};
use crate::support::fixture::{portable_kernel, tiny_kernel};
use crate::support::small_kbuild::small_kbuild;

struct Watch(Child, Lines<BufReader<ChildStderr>>);

impl Watch {
    fn start(space: &Space, arguments: &[&str]) -> Self {
        Self::of_program(KBH.as_ref(), space, arguments)
    }

    fn of_program(program: &Path, space: &Space, arguments: &[&str]) -> Self {
        let mut command = space.command(program);
        command.args(["watch", "-C", "src"]).args(arguments).stdout(Stdio::null()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines();
        Self(child, lines)
    }

    /// Returns what is printed until a build has ended and no other is due.
    fn until_idle(&mut self) -> String {
        let lines =
            self.1.by_ref().map(Result::unwrap).take_while(|line| line != "kbh: waiting for a change");
        lines.map(|line| line + "\n").collect()
    }

    /// Waits for builds until `file` holds `text`.
    fn until(&mut self, space: &Space, file: &str, text: &str) {
        while !(space.exists(file) && space.read(file).contains(text)) {
            assert!(self.until_idle().contains("kbh: "), "the watch has ended");
        }
    }

    fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    fn stop(&mut self) -> Option<i32> {
        self.signal(Signal::TERM);
        self.0.wait().unwrap().code()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            self.stop();
        }
    }
}

#[test]
fn each_save_is_built_and_an_error_is_shown_as_by_a_build() {
    let space = tiny_kernel();
    space.sh("mkdir mine");
    let mut watch = Watch::start(&space, &["-o", "out", "--shadow", "mine"]);
    assert!(watch.until_idle().contains("kbh: done"));
    space.append("src/lib/a.c", "#error not yet\n");
    assert!(watch.until_idle().contains("src/lib/a.c:5:2: error: #error not yet"));

    // A directory that is new is watched too, and so is a file that an editor has replaced.
    space.sh("mkdir new; echo 'int one;' > new/a.c; mv new mine/lib");
    watch.until_idle();
    space.sh("echo 'int two;' > saved; mv saved mine/lib/a.c");
    watch.until_idle();
    assert!(space.read("out/System.map").contains(" two\n"));
    space.append("out/.config", "CONFIG_B=y\n");
    watch.until_idle();
    assert_eq!(space.build(&["--shadow", "mine"]).executed(), NOTHING);
    space.assert_matches_make("out", &["--shadow", "mine"], &[]);
    assert_eq!(watch.stop(), Some(130));
}

#[test]
fn a_newer_save_ends_the_build_but_its_own_outputs_and_a_swap_file_do_not() {
    let space = Space::new("all: ; touch started; sleep $$(cat /src/seconds); cp /src/seconds $@");
    space.write("src/seconds", "1000");
    let mut watch = Watch::start(&space, &["-o", "src/out"]);
    let await_start = "timeout 60 sh -c 'until [ -e src/out/.kbh/stage/started ]; do sleep 0.05; done'";
    space.sh(&format!("{await_start}; echo 0 > saved; mv saved src/seconds"));
    assert!(watch.until_idle().contains("kbh: interrupted"));
    assert_eq!(space.read("src/out/all"), "0\n");

    space.sh("echo 2 > saved; mv saved src/seconds");
    space.sh(&format!("{await_start}; touch src/.seconds.swp src/seconds~"));
    let printed = watch.until_idle();
    assert!(!printed.contains("interrupted") && space.read("src/out/all") == "2\n", "{printed}");
}

#[test]
fn in_a_source_tree_a_save_is_told_from_the_builds_own_outputs() {
    let space = small_kbuild(true);
    space.try_sh("kbh make -C src").ok();
    let mut watch = Watch::start(&space, &[]);
    watch.until_idle();
    for text in ["two\n", "three\n"] {
        space.write("saved", text);
        space.sh("mv saved src/table.in");
        let printed = watch.until_idle();
        assert_eq!(printed.matches("kbh: ").count(), 1, "{printed}");
        assert_eq!(space.read("src/vmlinux"), format!("\0src\ngenerated-{text}"));
    }
}

#[test]
fn an_input_of_a_variant_is_watched() {
    let space = Space::empty();
    space.makefile(&format!("all: ; cat {} > $@", space.path("outside/text").display()));
    space.write("outside/text", "one\n");
    space.write("kbh.toml", "[variant.mine]\nout = 'out'\ninputs = ['outside/text']\n");
    let mut watch = Watch::start(&space, &["--variant", "mine"]);
    watch.until_idle();
    space.sh("echo two > saved; mv saved outside/text");
    watch.until_idle();
    assert_eq!(space.read("out/all"), "two\n");
}

#[test]
fn a_save_is_built_behind_a_link_and_in_a_directory_that_was_made_anew() {
    let space = Space::new("image: ; cat /src/a /src/b /src/.hidden/c > $@; wc -c < /secrets/key >> $@");
    space
        .sh("mkdir mine driver src/.hidden; touch mine/a driver/b src/.hidden/c key; ln -s ../driver/b mine");
    let mut watch = Watch::start(&space, &["-o", "out", "--shadow", "mine", "--secret", "key"]);
    watch.until_idle();
    for (text, script) in [
        ("one", "echo one > driver/b"),
        ("two", "echo two > src/.hidden/c"),
        ("three", "rm -r mine; mkdir mine; ln -s ../driver/b mine; echo three > mine/a"),
        ("four", "echo four > mine/a"),
        ("five", "rm -r driver; mkdir driver; echo five > driver/b"),
        ("six", "echo six > driver/b"),
        ("7", "echo secret > key"),
    ] {
        space.sh(script);
        watch.until(&space, "out/image", text);
    }
}

#[test]
fn a_save_among_a_modules_neighbours_is_built() {
    let space = portable_kernel("");
    space.build(&["--config", "defconfig"]);
    space.write("project/src/Kbuild", "obj-m := x.o\n");
    space.write("project/src/x.c", "#include \"../include/x.h\"\n");
    space.write("project/include/x.h", "");
    let mut watch = Watch::start(&space, &["-o", "out", "M=project/src"]);
    watch.until_idle();
    space.write("project/include/x.h", "int saved;\n");
    watch.until(&space, "out/extmod/src/x.ko", "saved");
}

#[test]
fn a_directory_that_came_while_events_were_lost_is_watched() {
    let space = Space::new("image: ; cat /dev/null $(wildcard /src/new/a) > $@");
    space.sh("touch src/one src/other");
    let mut watch = Watch::start(&space, &["-o", "out"]);
    watch.until_idle();
    watch.signal(Signal::STOP);
    let queue: usize = space.sh("cat /proc/sys/fs/inotify/max_queued_events").trim().parse().unwrap();
    (0..=queue).for_each(|turn| space.write(["src/one", "src/other"][turn % 2], ""));
    space.write("src/new/a", "first");
    watch.signal(Signal::CONT);
    watch.until(&space, "out/image", "first");
    space.write("src/new/a", "second");
    watch.until(&space, "out/image", "second");
}

#[test]
fn it_goes_on_after_kbh_is_upgraded() {
    let space = Space::new("image: ; cat /src/data > $@");
    space.sh(&format!("touch src/data; cp '{KBH}' kbh"));
    let mut watch = Watch::of_program(&space.path("kbh"), &space, &["-o", "out"]);
    watch.until_idle();
    space.sh("cp kbh new; mv new kbh; echo saved > src/data");
    watch.until(&space, "out/image", "saved");
}
