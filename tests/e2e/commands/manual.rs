//! Help, the manual page, completions and colour.

use crate::harness::{KBH, Space, repository};
use crate::tmux::Tmux;

#[test]
fn every_command_has_examples_a_section_and_completions() {
    let space = Space::empty();
    let page = space.sh(&format!("'{KBH}' man | groff -man -ww -Tascii -P-cbou 2>&1"));
    assert!(
        !page.contains("troff:") && page.contains("--transitive") && page.contains("KBH QUERY WHY"),
        "{page}"
    );
    let help = space.kbh(&["--help"]).ok().stdout;
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .map_while(|line| line.split_whitespace().next());
    let commands: Vec<_> = listed.filter(|&name| name != "help").collect();
    assert!(commands.contains(&"install"));
    for command in commands {
        assert!(space.kbh(&[command, "--help"]).ok().stdout.contains("Example"), "{command}");
        assert!(page.contains(&format!("KBH {}", command.to_uppercase())), "{command}");
    }
    let complete = "COMP_WORDS=(kbh query cr); COMP_CWORD=2; _kbh kbh cr query; echo $COMPREPLY";
    assert_eq!(
        space.sh(&format!("bash -c 'source <(\"{KBH}\" completions bash); {complete}'")),
        "critical-path\n"
    );
}

#[test]
fn colour_is_for_terminals_without_no_color() {
    let space = Space::empty();
    let tmux = Tmux::start(&space);
    for (number, (before, is_coloured)) in [("", true), ("NO_COLOR=1", false)].into_iter().enumerate() {
        tmux.enter(&format!("for w in clean --help; do {before} '{KBH}' $w; done; echo end$(({number}))"));
        assert_eq!(tmux.wait_for(&format!("end{number}")).contains('\x1b'), is_coloured);
    }
    assert!(!space.kbh(&["clean"]).stderr.contains('\x1b'));
}

#[test]
fn the_version_names_the_commit() {
    let space = Space::empty();
    let version = space.kbh(&["--version"]).ok().stdout;
    let named = version
        .strip_prefix(concat!("kbh ", env!("CARGO_PKG_VERSION"), " ("))
        .unwrap()
        .trim_end_matches(")\n");
    if space.exists(&repository(".git")) {
        let commit = named.strip_prefix("commit ").unwrap();
        space.sh(&format!("git --git-dir '{}' merge-base --is-ancestor {commit} HEAD", repository(".git")));
    } else {
        assert_eq!(named, "unknown commit");
    }
}
