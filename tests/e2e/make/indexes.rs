//! Targets that expect a built tree, or that write paths for an editor.

use crate::support::fixture::portable_kernel;

const RULES: &str = r#"
    SOURCES = $(if $(COMPILED_SOURCE),$(patsubst %.o,../src/%.c,$(wildcard *.o)),$(wildcard $(srctree)/*.c $(srctree)/lib/*.c))
    checkstack: ; nm vmlinux | grep main_value; echo $(srctree)/main.c
    tags: ; ctags $(SOURCES)
    TAGS: ; ctags -e $(SOURCES)
    cscope: ; (echo -k; ls $(SOURCES)) > cscope.files; cscope -b -f cscope.out
    compile_commands.json: ; echo '[{"directory": "$(CURDIR)", "file": "$(srctree)/lib/a.c", "command": "$(CC) -c $(srctree)/lib/a.c"}]' > $@"#;

#[test]
fn a_target_that_inspects_the_kernel_finds_it_built() {
    let space = portable_kernel(RULES);
    let source = format!("\n{}\n", space.path("src/main.c").display());
    space.build(&["--config", "defconfig", "checkstack"]).says(&[" main_value\n", &source]);
}

#[test]
fn indexes_name_the_users_own_files() {
    let space = portable_kernel(RULES);
    space.write("mine/main.c", "int shadowed;\n");
    space.write("mine/include/a.h", "#define A 2\n");
    space.build(&[
        "--config",
        "defconfig",
        "--shadow",
        "mine",
        "all",
        "tags",
        "TAGS",
        "cscope",
        "compile_commands.json",
    ]);
    let [main, a] = ["mine/main.c", "src/lib/a.c"].map(|path| space.path(path).display().to_string());
    assert_eq!(space.sh("grep -v '^!' out/tags | cut -f 2"), format!("{a}\n{main}\n"));
    assert!(space.read("out/TAGS").contains(&format!("\x0c\n{main},")));
    assert!(space.sh("cd out; cscope -d -L0 shadowed").starts_with(&main));
    let commands: serde_json::Value = serde_json::from_str(&space.read("out/compile_commands.json")).unwrap();
    let [directory, file, command] =
        ["directory", "file", "command"].map(|field| commands[0][field].as_str().unwrap());
    assert_eq!(file, a);
    assert!(space.sh(&format!("cd {directory}; {command} -E")).contains("int a = 2;"));
    space.kbh(&["install", "-o", "out", "--prefix", "root"]).ok();

    space.try_sh("kbh make -C src O=../fresh defconfig tags COMPILED_SOURCE=1").ok();
    assert_eq!(
        space.sh("grep -v '^!' fresh/tags | cut -f 2"),
        format!("{}\n", space.path("src/main.c").display())
    );
}
