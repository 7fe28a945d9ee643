//! The commands that talk to the user: Kconfig's front ends, and `kbh shell`.

use crate::harness::KBH;
use crate::support::fixture::tiny_kernel;
use crate::tmux::Tmux;

#[test]
fn a_dialogue_gets_a_terminal_is_never_cached_and_keeps_its_result() {
    let space = tiny_kernel();
    space.build(&[]);
    let tmux = Tmux::start(&space);
    for answer in ["y", "m"] {
        tmux.enter(&format!("'{KBH}' menuconfig -o out"));
        tmux.wait_for("40 120\nchoose:");
        tmux.keys(&[answer, "Enter"]);
        tmux.wait_for("saved out/.config");
        assert!(space.read("out/.config").ends_with(&format!("CONFIG_B={answer}\n")));
    }
    assert!(space.read("out/.config.old").ends_with("CONFIG_B=y\n"));

    tmux.enter(&format!("'{KBH}' menuconfig -o out; echo status $? $(stty -a | grep -c ' icanon')"));
    tmux.wait_for("choose:");
    tmux.keys(&["C-c"]);
    tmux.wait_for("status 1 1");
    assert_eq!(space.build(&[]).compiled(), ["lib/b.o"]);
    space.try_build(&["menuconfig"]).fails(2, &["run `kbh menuconfig`"]);
}

#[test]
fn oldconfig_takes_answers_from_a_pipe_and_they_are_not_lost_to_a_later_config() {
    let space = tiny_kernel();
    space.sh("mv out/.config base.config");
    space.build(&["--config", "base.config"]);
    space.sh(&format!("echo y | '{KBH}' oldconfig -o out"));
    space.build(&["--config", "base.config"]).fails(0, &[".config.saved"]);
    assert!(space.read("out/.config.saved").ends_with("CONFIG_B=y\n"));
}

#[test]
fn a_shell_has_the_actions_view_and_command_and_keeps_nothing() {
    let space = tiny_kernel();
    space.write("mine/main.c", "#include \"table.h\"\nint value = FIRST + MISSING;\n");
    space.try_build(&["--shadow", "mine", "KCFLAGS=-DQUOTED='\"a b\"'"]).fails(1, &["MISSING"]);
    let session = "run 2> /dev/null || echo fails; echo 'enum { FIRST, MISSING };' > table.h; run && nm main.o\n\
                   echo \"$KBH_COMMAND\" | grep -c 'QUOTED=.\"a b\"'; exit 7";
    space.write("session", session);
    let printed = space.sh(&format!("'{KBH}' shell -o out main.o < session || echo $?"));
    assert_eq!(printed, "fails\n0000000000000000 D value\n1\n7\n");
    assert_eq!((space.read("out/table.h"), space.exists("out/main.o")), ("enum { FIRST };\n".into(), false));

    let tmux = Tmux::start(&space);
    tmux.enter(&format!("'{KBH}' shell -o out main.o"));
    tmux.wait_for("(kbh) /obj#");
    tmux.keys(&["Up"]);
    tmux.wait_for("/obj# gcc -nostdinc");
}
