//! Seeded property tests of each parser here: whatever the bytes, no panic, and what each promises.

#[path = "../../tests/mutate.rs"]
mod mutate;

use std::fs;
use std::path::Component;

use bstr::ByteSlice;

use crate::compiler::symbols::{self, Definitions};
use crate::gnu_make::command::Command;
use crate::gnu_make::make::{self, Environment};
use crate::kernel::config::{self, Fragment};
use crate::kernel::kbuild;
use crate::{Merged, secrets};
pub(crate) use mutate::mutants;

#[test]
fn a_recipe_is_never_given_a_variable_that_the_build_lacks() {
    let samples = [
        "set -e; echo '  CC  a.o'; trap 'rm -f a.o; kill -s PIPE $$' PIPE; gcc -DA=\"${B}\" -c a.c 2>&1 | cat; scripts/basic/fixdep a",
        "if [ ! -d a ]; then mkdir -p a; fi; x=$(cat `ls` <<E) && (make -C a \\\n b) > c",
    ];
    let all = Environment::from([("B".into(), "1".into()), ("PATH".into(), "/bin".into())]);
    for text in mutants(&samples, 10_000) {
        let command = Command::of_shell(&[text.clone().into()]);
        let _ = (command.shape(), command.kind(b"a.o"), command.known_programs(), command.guarded_folders());
        let _ = (command.output(), command.shows_all_macros(), make::as_without_prelude(&text));
        let needed = command.needed_from(&all);
        assert!(needed.iter().all(|(name, value)| all.get(name) == Some(value)) && !needed.is_empty());
        assert!(text.contains_str(kbuild::unwrapped(&text)));
    }
}

#[test]
fn merging_a_fragment_twice_is_merging_it_once() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut accepted = 0;
    for text in mutants(&["\u{feff}CONFIG_A=y\r\n# CONFIG_B is not set\nCONFIG_C=\"x y\" \n"], 3000) {
        fs::write(&file, text).unwrap();
        let Ok(fragment) = Fragment::read(file.path()) else { continue };
        let once = fragment.merged_onto(b"CONFIG_B=m\nCONFIG_D=y\n");
        assert_eq!(config::changes(&once, &fragment.merged_onto(&once)), []);
        assert_eq!(config::unmet_requests(&[&fragment], &once), [""; 0]);
        accepted += 1;
    }
    assert!(accepted >= 300, "only {accepted} fragments were accepted");
}

#[test]
fn a_symbol_that_is_named_first_is_always_found_and_selected() {
    for rest in
        mutants(&["/* CONFIG_ */ IS_ENABLED(CONFIG_B) \"CONFIG_\\\"\" CONFIG_C_ ## x // y\\\n'z'"], 5000)
    {
        let names = symbols::named_by_source(&[b"#ifdef CONFIG_A\nint a;\n", &rest[..]].concat());
        assert!(symbols::is_named(&bstr::join(" ", names), "CONFIG_A"), "{}", rest.as_bstr());
    }
    for rest in mutants(&["#define CONFIG_B \"x\"\n#define CONFIG_AB 0x1\n/* c */\n"], 5000) {
        let header = [b"#define CONFIG_A 1\n", &rest[..]].concat();
        assert!(Definitions::parse(&header).select([&b"A"[..]]).contains_str("#define CONFIG_A 1\n"));
    }
}

#[test]
fn the_job_count_never_shows_in_makes_flags() {
    for flags in mutants(&["krR -j4 --jobserver-auth=3,4 --no-x -- A=-j1\\ k"], 5000) {
        let [one, many] = [1, 8].map(|jobs| {
            let mut environment = Environment::from([("MAKEFLAGS".into(), flags.clone().into())]);
            make::add_scheduling(&mut environment, jobs, false);
            make::remove_scheduling(&mut environment);
            environment
        });
        assert_eq!(one, many);
    }
}

#[test]
fn no_patch_or_series_reaches_outside_the_tree() {
    let directory = tempfile::tempdir().unwrap();
    let [base, queue] = ["base", "queue"].map(|name| directory.path().join(name));
    [&base, &queue].into_iter().for_each(|path| fs::create_dir(path).unwrap());
    fs::write(base.join("f"), "1\n2\n3\n").unwrap();
    let patches = [
        "--- a/f\n+++ b/f\n@@ -1,3 +1,3 @@\n 1\n-2\n+two\n 3\n",
        "diff --git a/f b/../g\nsimilarity index 100%\nrename from f\nrename to d/g\n",
        "diff --git a/n b/n\nnew file mode 120000\n--- /dev/null\n+++ b/n\n@@ -0,0 +1 @@\n+../x\n\\ No newline at end of file\n",
    ];
    let series = mutants(&["p -p1 # why\n"], 500).chain(std::iter::repeat(b"p\n".into()));
    let mut applied = 0;
    for (patch, series) in mutants(&patches, 5000).zip(series) {
        fs::write(queue.join("p"), patch).unwrap();
        fs::write(queue.join("series"), series).unwrap();
        let Ok(merged) = Merged::new(&base, std::slice::from_ref(&queue), &[]) else { continue };
        for (path, _) in merged.nodes() {
            assert!(path.components().all(|part| matches!(part, Component::Normal(_))), "{path:?}");
            merged.real_line(path, 2);
            applied += 1;
        }
    }
    assert!(applied >= 100, "only {applied} patches were applied");
}

#[test]
fn the_telltales_of_a_secret_are_pieces_of_it() {
    let key = "-----BEGIN PRIVATE KEY-----\ncHJpdmF0ZSBwYXJ0\n-----END PRIVATE KEY-----\n";
    let mut found = 0;
    for content in mutants(&[key, "0123456789abcdef\n"], 5000) {
        let pieces = secrets::telltales(&content);
        assert!(pieces.iter().all(|piece| !piece.is_empty() && content.contains_str(piece)));
        found += usize::from(!pieces.is_empty());
    }
    assert!(found >= 2500, "only {found} secrets had a telltale");
}
