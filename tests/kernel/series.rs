//! A series of ten commits on Linux 6.12 in git, with the small kernel for two architectures.

use crate::harness::Space;
use crate::workload::{self, ARM64};

/// Each variant's name, with the variables that make gets for it.
pub(crate) const VARIANTS: [(&str, &[&str]); 2] = [("arm64", &ARM64), ("x86_64", &[])];

/// Each subject, with the script that makes the change. `$N` keeps one series from finding the results of another.
const COMMITS: [(&str, &str); 10] = [
    ("sort: count something", r#"echo "int sort_count_$N = 1;" >> lib/sort.c"#),
    ("bsearch: explain the file", r#"sed -i "1a /* This is comment $N. */" lib/bsearch.c"#),
    (
        "kfifo: read the time stamp counter",
        r#"printf '#include <asm/tsc.h>\nu64 (*kfifo_clock_%s)(void) = rdtsc;\n' "$N" >> lib/kfifo.c"#,
    ),
    (
        "kfifo: use a clock that every architecture has",
        "sed -i 's|asm/tsc.h|linux/timekeeping.h|; s|= rdtsc|= ktime_get_ns|' lib/kfifo.c",
    ),
    ("pipe: add a variable for later", r#"echo "static int pipe_later_$N;" >> fs/pipe.c"#),
    ("dummy: add a setting", r#"echo "int dummy_setting_$N;" >> drivers/net/dummy.c"#),
    (
        "crc16: take a narrower length",
        r#"sed -i 's/size_t len/unsigned int len/' lib/crc16.c include/linux/crc16.h; echo "/* $N */" >> lib/crc16.c"#,
    ),
    ("sort: declare the counter", r#"echo "extern int sort_count_$N;" >> include/linux/sort.h"#),
    (
        "lib: add a table",
        r#"echo "const char table_$N[256] = {1};" > "lib/table$N.c"; echo "obj-y += table$N.o" >> lib/Makefile"#,
    ),
    ("mmzone: reserve a buffer", r#"echo "char mmzone_buffer_$N[4096];" >> mm/mmzone.c"#),
];

/// Returns a space whose `src` is a checkout with the tag `base`, and whose `kbh.toml` has the [`VARIANTS`].
pub(crate) fn linux_in_git() -> Space {
    let space = workload::linux("6.12");
    // With this threshold, git writes one pack in place of a file for each object.
    space.sh("cd src; git init -q; git config gc.auto 0
        git -c core.bigFileThreshold=1 -c core.compression=1 add --force .; git commit -qm 'Linux 6.12'; git tag base");
    let mut project = "[defaults]\nsource = 'src'\nconfig = ['tinyconfig', 'small.config']\n".to_owned();
    for (name, variables) in VARIANTS {
        project += &format!("[variant.{name}.variables]\n");
        project.extend(variables.iter().map(|word| word.replacen('=', " = '", 1) + "'\n"));
    }
    space.write("kbh.toml", project);
    space
}

/// Checks out a new series on top of `base`. Series with different numbers share no changed object.
pub(crate) fn commit_series(space: &Space, number: usize) {
    space.sh(&format!("git -C src checkout -q -b series-{number} base"));
    for (subject, script) in COMMITS {
        space.sh(&format!(
            "cd src; N={number}; {script}; git add --force fs lib mm; git commit -qam '{subject}'"
        ));
    }
}

/// Returns the digest that `kbh check --json` gives for a file with this content.
pub(crate) fn digest_of(space: &Space, file: &str) -> String {
    blake3::hash(&std::fs::read(space.path(file)).unwrap()).to_string()
}
