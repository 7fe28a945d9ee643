//! A command finds under kbh what it would find under plain make.

use crate::harness::{NOTHING, Space};

/// Builds with make, with a replay into a new object tree, and with make again from the store.
#[track_caller]
fn assert_exact(space: &Space) {
    space.build(&["-j2"]);
    space.assert_matches_make("out", &[], &["-j2"]);
    assert_eq!(space.build(&["-o", "replayed"]).executed(), NOTHING);
    space.assert_same("replayed", "clean");
    space.build(&["-o", "replanned", "--replan"]);
    space.assert_same("replanned", "clean");
}

#[test]
fn no_shell_sets_variables_where_make_starts_none() {
    let space = Space::new(
        "export odd.name = kept
        all: directory names
        directory: ; echo '[$(PWD)] [$(OLDPWD)] [$(SHLVL)]' > $@
        names: ; /src/names.py $@",
    );
    space.write(
        "src/names.py",
        "#!/usr/bin/python3\nimport os, sys\nprint([n in os.environ for n in ('odd.name', 'PWD', '_')], file=open(sys.argv[1], 'w'))",
    );
    space.sh("chmod +x src/names.py");
    assert_exact(&space);
}

#[test]
fn a_simple_command_runs_the_program_and_not_the_shells_builtin() {
    let space = Space::new("all: ; @echo 'one\\ttwo'");
    space.build(&[]).says(&["one\\ttwo"]);
    space.make(&["-o", "clean"], &[]).says(&["one\\ttwo"]);
}

#[test]
fn a_simple_command_may_be_longer_than_one_argument() {
    assert_exact(&Space::new(
        "NAMES := $(addprefix a/directory/with/a/long/name/unit-,$(shell seq 6000))
        done:
        > @rm -f $(NAMES)
        > touch $@",
    ));
}

#[test]
fn the_shells_file_is_the_real_one() {
    assert_exact(&Space::new("facts: ; (readlink -f /bin/sh; cksum < /bin/sh; cksum < /bin/bash) > $@"));
}

#[test]
fn a_script_without_an_interpreter_line_is_run_by_the_shell() {
    let space = Space::new("made: ; /src/bare $@");
    space.write("src/bare", "echo ran > $1\n");
    space.sh("chmod +x src/bare");
    assert_exact(&space);
}

#[test]
fn a_make_with_an_empty_environment_runs_its_scripts_whole() {
    let space = Space::new("all: ; env -i PATH=$$PATH $(MAKE) -f /src/inner.mk");
    space.write("src/inner.mk", "export CPU = m68k\nall: x y\nx: ; /src/tell x ''\ny: ; /src/tell y last\n");
    space.script("src/tell", "echo \"$CPU $# [$2]\" > $1");
    assert_exact(&space);
}

#[test]
fn a_make_that_a_script_starts_runs_one_job_at_a_time() {
    let space = Space::new("all: ; sh /src/build.sh");
    space.write("src/build.sh", "make -f /src/serial.mk");
    space.write("src/serial.mk", "all: slow next\nslow: ; sleep 1; echo 1 > slow\nnext: ; cp slow next\n");
    assert_exact(&space);
}

#[test]
fn one_job_keeps_the_order_of_a_serial_make() {
    let space =
        Space::new("all: early late\nearly: first ; echo 1 > $@\nfirst: ; sleep 0.3\nlate: ; cp early $@");
    space.build(&["-j1"]);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_job_count_that_a_makefile_passes_on_is_in_no_key() {
    let space =
        Space::new("JOBS := $(patsubst -j%,%,$(filter -j%,$(MAKEFLAGS)))\nout: ; true -j$(JOBS); touch $@");
    space.build(&["-j1"]);
    assert_eq!(space.build(&["-j5", "--replan"]).executed(), NOTHING);
}

#[test]
fn a_recipe_and_its_make_share_one_tmp() {
    let space = Space::new(
        "packed: ; d=$$(mktemp -d); echo early > $$d/0; $(MAKE) -f /src/Makefile fill TO=$$d; cat $$d/* > $@
        fill: ; cat $(TO)/0 /src/part > $(TO)/1",
    );
    for part in ["first\n", "second\n"] {
        space.write("src/part", part);
        space.build(&[]);
        space.assert_matches_make("out", &[], &[]);
    }
}

#[test]
fn a_restored_input_has_one_link() {
    let space = Space::new(
        "data.gz: data ; stat -c %h data > links; gzip -nk -$(LEVEL) data
        data: ; cat /src/Makefile > $@",
    );
    space.build(&["LEVEL=1"]);
    assert_eq!(space.build(&["LEVEL=9"]).executed(), ["data.gz"]);
    space.assert_matches_make("out", &[], &["LEVEL=9"]);
}

#[test]
fn a_restored_input_has_one_link_after_ar_has_read_it() {
    let space = Space::new(
        "links: data ; ar rcD $(ROUND).a data; stat -c %h data > $@
        data: ; cat /src/Makefile > $@",
    );
    space.build(&["ROUND=1"]);
    assert_eq!(space.build(&["ROUND=2"]).executed(), ["links"]);
    assert_eq!(space.read("out/links"), "1\n");
}

#[test]
fn the_recipes_of_a_sub_make_have_the_umask_that_it_was_started_with() {
    let space = Space::new("all: ; umask $(MASK); $(MAKE) -f /src/inner.mk");
    space.write("src/inner.mk", "mode: ; touch file; stat -c %a file > $@\n");
    for (mask, mode) in [("022", "644\n"), ("077", "600\n"), ("027", "640\n")] {
        space.build(&[&format!("MASK={mask}")]);
        assert_eq!(space.read("out/mode"), mode);
    }
}

#[test]
fn a_restored_input_has_one_link_for_a_script_that_a_driver_starts_after_its_make() {
    let space = Space::new(
        "links: data ; $(MAKE) -f /src/inner.mk; echo $(ROUND) > $@; /src/count >> $@
        data: ; cat /src/Makefile > $@",
    );
    space.write("src/inner.mk", "all: data ; @:\n");
    space.write("src/count", "#!/usr/bin/perl\nprint((stat 'data')[3]);\n");
    space.sh("chmod +x src/count");
    space.build(&["ROUND=1"]);
    space.build(&["ROUND=2"]);
    assert_eq!(space.read("out/links"), "2\n1");
}

#[test]
fn realpath_answers_as_under_make_and_depends_on_each_link() {
    let space = Space::new(
        "said: tool ; cd /src; /obj/tool d/f ./d//./f /src/d/f link/f d/../d/f d/ d/. d/f/ d/f/. d/f/g d/no '' / . > /obj/$@
        > cd /; /obj/tool src/d src/link >> /obj/$@
        tool: tool.c ; gcc -o $@ $<",
    );
    space.write(
        "src/tool.c",
        r#"#include <stdio.h>
        #include <stdlib.h>
        int main(int count, char **words) {
            for (char buffer[4096], *name; *++words;)
                if ((name = realpath(*words, NULL))) printf("%s %s\n", name, realpath(*words, buffer));
                else printf("%s: %m\n", *words);
        }"#,
    );
    for change in ["mkdir d e; touch d/f e/f; ln -s d link", "ln -sfn e link", "rm -r d; ln -s e d"] {
        space.sh(&format!("cd src; {change}"));
        space.build(&[]);
        space.assert_matches_make("out", &[], &[]);
    }
    assert!(space.read("out/said").starts_with("/src/e/f /src/e/f\n"));
}

#[test]
fn an_archive_has_the_mode_of_a_restored_member() {
    let space = Space::new(
        "$(NAME).list: member ; ar rcU $(NAME).a member; ar tv $(NAME).a | cut -c -9 > $@; rm $(NAME).a
        member: ; echo text > $@; chmod $(MODE) $@",
    );
    for (words, mode) in [
        (["NAME=a", "MODE=640"], "rw-r-----\n"),
        (["NAME=b", "MODE=640"], "rw-r-----\n"),
        (["NAME=b", "MODE=600"], "rw-------\n"),
    ] {
        space.build(&words);
        assert_eq!(space.read(&format!("out/{}.list", &words[0]["NAME=".len()..])), mode);
    }
}

#[test]
fn a_tool_of_the_link_script_keeps_the_name_that_it_was_called_by() {
    let space = Space::new("export LD = /src/tools/my-ld\nvmlinux: ; sh /src/link-vmlinux.sh");
    space.write("src/link-vmlinux.sh", "$LD -o vmlinux");
    space.script("src/tools/any", "echo \"$0\" > $2");
    space.sh("ln -s any src/tools/my-ld");
    assert_exact(&space);
    assert_eq!(space.read("out/vmlinux"), "/src/tools/my-ld\n");
}

#[test]
fn a_sanitized_host_tool_starts() {
    let space =
        Space::new("said: tool ; ./tool > $@\ntool: tool.c ; gcc -fsanitize=address,undefined -o $@ $<");
    space.write("src/tool.c", "#include <stdio.h>\nint main(void) { return puts(\"sound\") < 0; }\n");
    assert_exact(&space);
}

#[test]
fn a_directory_of_borrowed_files_does_not_change_while_tar_reads_it() {
    let space = Space::new(
        "all.tar: one two ; tar --sort=name --mtime=@0 -cf $@ parts
        one two: %: %.in ; mkdir -p parts/$@; cp $< parts/$@/blob; touch $@",
    );
    space.write("src/one.in", "1");
    for content in ["2", "3"] {
        space.write("src/two.in", content);
        space.build(&[]);
    }
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_redirected_input_is_not_the_object_trees_copy() {
    for recipe in ["stat -c %h - < first", "(tee -a /dev/fd/3 3< first < $<; cat first)"] {
        let space = Space::new(&format!(
            "second: second.in first ; {recipe} > $@
            first: ; echo first > $@"
        ));
        // The object tree then has the very file that the next build starts with.
        space.build(&["first"]);
        space.write("src/second.in", "second\n");
        space.build(&[]);
        space.assert_matches_make("out", &[], &[]);
        space.build(&["-o", "other"]);
        space.assert_same("out", "other");
    }
}
