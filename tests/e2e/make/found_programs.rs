//! The programs on the user's `PATH`, and the exported variables that the tree or those programs name.

use crate::harness::{Run, Space};
use crate::support::fixture::portable_kernel;

/// A configured kernel in `out`, whose target `told` holds what `recipe` prints.
fn telling(recipe: &str) -> Space {
    let space = portable_kernel(&format!("told: main.o ; @({recipe}) > $@"));
    space.build(&["--config", "defconfig"]);
    space
}

/// Makes the kernel and `told` with these `exports`, and checks what that holds.
#[track_caller]
fn assert_told(space: &Space, exports: &str, expected: &str) -> Run {
    let run = space.try_sh(&format!("{exports} kbh make -C out --summary summary.json all told")).ok();
    assert_eq!(space.read("out/told"), format!("{expected}\n"), "{}", run.stderr);
    run
}

fn compiled(space: &Space) -> usize {
    space.query(&["actions", "--status", "executed", "--kind", "compile"]).as_array().unwrap().len()
}

#[test]
fn a_name_is_found_in_the_order_of_the_users_path() {
    let space = telling("board-tool; awk 'BEGIN { print \"system\" }'");
    space.script("sdk/bin/board-tool", "printf 'board '");
    space.script("sdk/bin/awk", "echo sdk");
    assert_told(&space, "PATH=$PATH:$PWD/sdk/bin", "board system");
    assert_told(&space, "PATH=$PWD/sdk/bin:$PATH", "board sdk");
    space.script("first/awk", "echo first");
    assert_told(&space, "PATH=$PWD/first:$PWD/sdk/bin:$PATH", "board first");
}

#[test]
fn only_what_ran_is_in_a_key() {
    let space = telling("late");
    space.script("home/bin/late", "echo late");
    space.script("home/bin/sparse", "false");
    let unused = space.try_sh("PATH=$PWD/home/bin:$PATH kbh make -C out").fails(0, &[" 0 executed"]);
    assert!(!unused.stderr.contains("from PATH"));
    assert_told(&space, "PATH=$PWD/home/bin:$PATH", "late").fails(0, &["from PATH"]);
    assert_eq!(compiled(&space), 0);
}

#[test]
fn a_program_that_the_compiler_starts_is_the_users_too() {
    let space = telling("nm main.o | cut -c20-");
    space.script("binutils/bin/as", "exec /usr/bin/as --defsym users_assembler=1 \"$@\"");
    assert_told(&space, "PATH=$PWD/binutils/bin:$PATH", "main_value\nusers_assembler");
    assert_told(&space, "", "main_value");
}

#[test]
fn a_toolchain_finds_its_parts_and_shares_its_results_from_any_place() {
    let space = telling("board-gcc");
    space.script("one/usr/bin/board/board-gcc", r#"exec "${0%/*}/../../libexec/cc1""#);
    space.script("one/usr/libexec/cc1", "echo compiled");
    assert_told(&space, "PATH=$PWD/one/usr/bin/board:$PATH", "compiled");
    assert_told(&space, "mv one two; PATH=$PWD/two/usr/bin/board:$PATH", "compiled")
        .fails(0, &[" 0 executed"]);
    space.sh("mkdir links; ln -s $PWD/two/usr/libexec/cc1 links/board-gcc");
    assert_told(&space, "PATH=$PWD/links:$PATH", "compiled");
}

#[test]
fn a_program_runs_with_its_interpreter_and_its_users_modules() {
    let space = telling("validate");
    space.sh("/usr/bin/python3 -m venv --without-pip venv; echo 'print(\"venv\")' > $(echo venv/lib/*/site-packages)/own.py");
    space.sh(
        "printf '#!%s/venv/bin/python3\\nimport own\\n' $PWD > venv/bin/validate; chmod +x venv/bin/validate",
    );
    assert_told(&space, "PATH=$PWD/venv/bin:$PATH", "venv");

    space.sh("site=$(HOME=$PWD/home /usr/bin/python3 -m site --user-site || true); mkdir -p $site home/.local/bin
              echo 'print(\"user\")' > $site/own.py; sed '1c#!/usr/bin/python3' venv/bin/validate > home/.local/bin/validate
              chmod +x home/.local/bin/validate");
    assert_told(&space, "HOME=$PWD/home PATH=$PWD/home/.local/bin:$PATH", "user");
}

#[test]
fn a_program_runs_with_its_libraries() {
    let space = telling("tool");
    space.write("library.c", "const char *text = \"library\";\n");
    space
        .write("tool.c", "extern const char *text; int puts(const char *); int main(void) { puts(text); }\n");
    space.sh("mkdir -p sdk/bin elsewhere; gcc -shared -o elsewhere/libown.so library.c; gcc -o sdk/bin/tool tool.c -Lelsewhere -lown");
    assert_told(&space, "LD_LIBRARY_PATH=$PWD/elsewhere PATH=$PWD/sdk/bin:$PATH", "library");
    space.sh("gcc -o sdk/bin/tool tool.c -Lelsewhere -lown -Wl,-rpath,$PWD/elsewhere");
    assert_told(&space, "PATH=$PWD/sdk/bin:$PATH", "library");
}

#[test]
fn compiler_caches_and_kbh_itself_are_passed_over() {
    let space = telling("$(WRAPPED); own");
    space.script("caches/sccache", "false");
    space.script("mine/own", "echo own");
    space.sh(&format!("ln -s ../caches/sccache mine/gcc; ln -s '{}' mine/make", crate::harness::KBH));
    space.write("src/lib/a.c", "int other;\n");
    let script = "PATH=$PWD/mine:$PATH make -C out all told WRAPPED=\"$PWD/caches/sccache echo plain\"";
    space.try_sh(script).fails(0, &["passing over sccache", "caches/sccache, since"]);
    assert_eq!(space.read("out/told"), "plain\nown\n");
}

#[test]
fn a_compiler_gets_the_variables_that_its_specs_read() {
    let space = telling("nm main.o | cut -c20-");
    space.sh(r#"own=$(dirname $(gcc -print-libgcc-file-name)); mkdir -p sdk/bin sdk${own#/usr}
                cp $(realpath /usr/bin/gcc) sdk/bin/gcc; ln -s $(gcc -print-prog-name=cc1) sdk${own#/usr}/cc1
                printf '*cpp:\n-Dmain_value=%%:getenv(BOARD _board)\n' > sdk${own#/usr}/specs"#);
    space.build(&["--tools", "sdk", "BOARD=given", "all", "told"]);
    assert_eq!(space.read("out/told"), "given_board\n");
    assert_told(&space, "BOARD=exported PATH=$PWD/sdk/bin:$PATH", "exported_board");
}

#[test]
fn an_exported_variable_counts_if_a_makefile_or_the_configuration_names_it() {
    let space = telling("cat $(BL31) $(CONFIG_IMAGE) /dev/null; echo $(DEFAULT)");
    space.append("src/more.mk", "DEFAULT ?= default\n");
    space.append("out/.config", "CONFIG_IMAGE=${IMAGES}/root\n");
    space.write("firmware", "firmware\n");
    space.write("images/root", "root\n");
    let exports = "BL31=$PWD/firmware IMAGES=$PWD/images DEFAULT=exported";
    let made = assert_told(&space, exports, "firmware\nroot\nexported")
        .fails(0, &["environment: BL31, DEFAULT, IMAGES"]);
    assert!(!made.stderr.contains("from this machine"));
    assert_told(&space, "IMAGES=$PWD/images", "root\ndefault");
    for _ in 0..2 {
        space
            .try_sh(&format!("{exports} kbh build -C src -o out"))
            .fails(0, &["variable BL31", "variable IMAGES"]);
    }
    assert!(!space.try_sh(&format!("{exports} kbh build --pure -C src -o out")).ok().stderr.contains("BL31"));
}

#[test]
fn a_desktops_environment_changes_no_key() {
    let space = telling("echo $(USER)$(LANG)$(VERSION)");
    assert_told(&space, "", "1");
    let desktop =
        "USER=someone LANG=de_DE.UTF-8 DISPLAY=:0 EDITOR=vi SSH_AUTH_SOCK=/run/agent VERSION=9 TERM=xterm";
    assert_told(&space, desktop, "1");
    let summary: serde_json::Value = serde_json::from_str(&space.read("summary.json")).unwrap();
    assert_eq!(summary["planned"], false);
}

#[test]
fn a_script_that_fails_without_a_home_gets_it_and_nothing_is_compiled_for_that() {
    let space = telling("python3 $(srctree)/tool.py");
    space.write("src/tool.py", "import os\nprint(os.getenv('HOME') + os.environ.get('BOARD', ''))\n");
    for _ in 0..2 {
        let run = assert_told(&space, "HOME=/nowhere BOARD=/board", "/nowhere/board");
        assert!(!run.stderr.contains("Traceback") && compiled(&space) == 0, "{}", run.stderr);
    }
}

#[test]
fn an_activated_virtual_environment_and_an_empty_variable_count() {
    let space = telling(
        "python3 -c 'import sys; print(sys.prefix != sys.base_prefix)'; echo [$(EMPTY)$(CROSS_COMPILE)]",
    );
    space.append("src/more.mk", "EMPTY ?= default\nCROSS_COMPILE ?= default-\n");
    space.sh("/usr/bin/python3 -m venv --without-pip venv");
    assert_told(&space, "EMPTY= CROSS_COMPILE= PATH=$PWD/venv/bin:$PATH", "True\n[]");
}

#[test]
fn a_list_of_directories_counts_once_a_search_would_have_gone_through_it() {
    let space =
        telling("echo '\\#include <own/a.h>' | tr -d '\\\\' | gcc -E -P -; python3 -c 'import own_module'");
    space.write("headers/own/a.h", "header\n");
    space.write("modules/own_module.py", "print('module')\n");
    let exports = "CPATH=$PWD/headers PYTHONPATH=$PWD/modules C_INCLUDE_PATH=$PWD/modules";
    assert_told(&space, exports, "header\nmodule").fails(0, &["environment: CPATH, PYTHONPATH\n"]);
}
