//! The inputs and outputs that are not the bytes of a file, or that take an unusual way to one.

use crate::harness::{NOTHING, Space};

#[test]
fn a_command_that_lists_modes_depends_on_all_their_bits() {
    let space = Space::new("list: ; find /src/root -printf '%P %m\\n' | sort > $@");
    space.sh("mkdir -p src/root/etc; touch src/root/etc/shadow src/root/su; chmod 755 src/root/su");
    space.build(&[]);
    for change in ["600 src/root/etc/shadow", "4755 src/root/su", "700 src/root/etc"] {
        space.sh(&format!("chmod {change}"));
        assert_eq!(space.build(&[]).executed(), ["list"], "chmod {change}");
        space.assert_matches_make("out", &[], &[]);
    }
}

#[test]
fn an_output_keeps_its_whole_mode() {
    let space = Space::new("all: ; echo k > key; chmod 600 key; echo s > su; chmod 4755 su");
    for out in ["out", "restored"] {
        space.build(&["-o", out]);
        space.assert_matches_make(out, &[], &[]);
    }
}

#[test]
fn checkouts_that_differ_in_umask_share_their_compiles() {
    let space = Space::new("a.o: a.c ; gcc -c -o $@ $<");
    space.write("src/a.c", "#include \"a.h\"\n");
    space.write("src/a.h", "int a;\n");
    space.sh("cp -r src private; chmod -R go= private; cp -r src group; chmod -R g+w group");
    space.build(&[]);
    for tree in ["private", "group"] {
        assert_eq!(space.build(&["-C", tree, "-o", &format!("{tree}.out")]).executed(), NOTHING);
    }
}

#[test]
fn a_time_that_a_recipe_sets_reaches_the_next_recipe() {
    let space = Space::new(
        "seen: dated ; stat -c '$(LABEL) %Y' $< > $@
        dated: ; touch -d @$(WHEN) $@",
    );
    for words in [["LABEL=a", "WHEN=1000"], ["LABEL=b", "WHEN=1000"], ["LABEL=b", "WHEN=2000"]] {
        space.build(&words);
        space.assert_matches_make("out", &[], &words);
    }
}

#[test]
fn an_edit_behind_pythons_bytecode_is_seen() {
    let space = Space::new("value: main.py ; python3 $< > $@");
    space.write("src/main.py", "import constants; print(constants.N)");
    space.write("src/constants.py", "N = 11");
    space.sh(
        "touch -d yesterday src/constants.py; env -i /usr/bin/python3 src/main.py; test -d src/__pycache__",
    );
    space.build(&[]);
    space.write("src/constants.py", "N = 22");
    space.build(&[]);
    assert_eq!(space.read("out/value"), "22\n");
}

/// Builds `source` into a tool that copies `/src/in` to `copy`, and follows two contents through it.
fn assert_copies_are_seen(options: &[&str], flags: &str, source: &str) {
    let space = Space::new("read: copy ; cat copy > $@\ncopy: in ; /src/tool");
    space.write("tool.c", source);
    space.sh(&format!("gcc -O1 {flags} -o src/tool tool.c"));
    for content in ["old\n", "new\n"] {
        space.write("src/in", content);
        space.build(options);
        assert_eq!([space.read("out/copy"), space.read("out/read")], [content; 2]);
        space.assert_matches_make("out", &[], &[]);
    }
}

#[cfg(target_arch = "x86_64")]
#[test]
fn what_a_32_bit_program_writes_is_delivered() {
    assert_copies_are_seen(
        &["--sandbox", "namespaces"],
        "-m32 -static -nostdlib -fno-pie -no-pie -fno-stack-protector",
        r#"enum { EXIT = 1, READ = 3, WRITE = 4, OPEN = 5, CREAT = 8 };
        static int call(int number, int b, int c, int d) {
            __asm__ volatile("int $128" : "+a"(number) : "b"(b), "c"(c), "d"(d) : "memory");
            return number;
        }
        void _start(void) {
            char text[4];
            call(READ, call(OPEN, (int)"/src/in", 0, 0), (int)text, 4);
            call(WRITE, call(CREAT, (int)"copy", 0644, 0), (int)text, 4);
            call(EXIT, 0, 0, 0);
        }"#,
    );
}

/// Like libuv, the tool opens through a ring where the kernel offers one, and with open(2) elsewhere.
#[test]
fn what_a_program_opens_through_io_uring_is_delivered() {
    assert_copies_are_seen(
        &[],
        "",
        r#"#include <fcntl.h>
        #include <linux/io_uring.h>
        #include <sys/mman.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        static int ring_open(const char *path, int flags) {
            struct io_uring_params p = {0};
            int ring = syscall(SYS_io_uring_setup, 1, &p);
            if (ring < 0) return open(path, flags, 0644);
            char *queues = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQ_RING);
            struct io_uring_sqe *entry = mmap(0, sizeof *entry, PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQES);
            *entry = (struct io_uring_sqe){
                .opcode = IORING_OP_OPENAT, .fd = AT_FDCWD, .addr = (long)path, .open_flags = flags, .len = 0644};
            *(unsigned *)(queues + p.sq_off.tail) = 1;
            syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, 0, 0);
            return ((struct io_uring_cqe *)(queues + p.cq_off.cqes))->res;
        }
        int main(void) {
            char text[4];
            return read(ring_open("/src/in", O_RDONLY), text, 4) != 4
                || write(ring_open("copy", O_WRONLY | O_CREAT), text, 4) != 4;
        }"#,
    );
}

#[test]
fn only_a_compile_for_this_processor_depends_on_it() {
    let space = Space::new(
        "all: native.o generic.o
        native.o: a.c ; gcc -march=native -c -o $@ $<
        generic.o: a.c ; gcc -c -o $@ $<",
    );
    space.write("src/a.c", "int a;\n");
    space.build(&[]);
    let names_it = |target| space.query(&["show", target]).to_string().contains("processor");
    assert_eq!([names_it("native.o"), names_it("generic.o")], [true, false]);
    assert_eq!(space.build(&["--replan"]).executed(), NOTHING);
}

#[test]
fn a_compile_for_this_processor_can_find_out_which_it_is() {
    let space = Space::new(
        "all: macros tuning.ll probed scripted features
        macros: ; gcc -march=native -dM -E -xc /dev/null > $@
        tuning.ll: a.c ; clang -mtune=native -S -emit-llvm -o $@ $<
        probed: ; echo '$(shell gcc -march=native -Q --help=target | grep -e -march=)' > $@
        scripted: ; sh /src/script > $@
        features: ; grep -m 1 -E '^(flags|Features)' /proc/cpuinfo > $@ # for -march=native
        other: ; cat /proc/cpuinfo",
    );
    space.write("src/a.c", "int a(void) { return 1; }\n");
    space.write("src/script", "gcc -march=native -dM -E -xc /dev/null\n");
    space.build(&[]);
    space.assert_matches_make("out", &[], &[]);
    // The key of any other command does not have the processor, so it must not see it.
    space.try_build(&["other"]).fails(1, &["/proc/cpuinfo: No such file"]);
}
