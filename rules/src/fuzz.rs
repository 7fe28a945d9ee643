//! What each parser promises for any bytes at all. `fuzz/run` looks for bytes that break that, and a test tries damaged samples.
//!
//! Each function may write in the directory `scratch`, and says whether the parser accepted the bytes.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Component, Path};
use std::sync::Arc;

use bstr::ByteSlice;

use crate::Merged;
use crate::compiler::conditionals::{self, Conditionals};
use crate::compiler::headers::{ChangedHeader, HeaderJudge, HeaderSight, Inputs, Outline, Vocabulary};
use crate::compiler::includes;
use crate::compiler::symbols::{self, Definitions};
use crate::gnu_make::command::Command;
use crate::gnu_make::make::{self, Environment};
use crate::gnu_make::{make_symbols, references};
use crate::kernel::config::{self, Fragment};
use crate::kernel::kbuild;
use crate::shell::stamps;

/// The name of a directory in `fuzz/samples`, and the function that its files are given to.
pub type Target = (&'static str, fn(bytes: &[u8], scratch: &Path) -> bool);

pub const TARGETS: [Target; 5] = [
    ("patches", patches),
    ("configurations", configurations),
    ("commands", commands),
    ("headers", headers),
    ("makefile-in", makefile_in),
];

/// Some inputs stand for two files, with this between them.
const SEPARATOR: &str = "\n====\n";

/// No patch, mailbox or series reaches outside the tree. A `series` file may follow the patch.
fn patches(bytes: &[u8], scratch: &Path) -> bool {
    let (patch, series) = bytes.split_once_str(SEPARATOR).unwrap_or((bytes, b"p\n"));
    let [base, queue] = ["base", "queue"].map(|name| scratch.join(name));
    [&base, &queue].into_iter().try_for_each(fs::create_dir_all).unwrap();
    fs::write(base.join("f"), "1\n2\n3\n").unwrap();
    fs::write(queue.join("p"), patch).unwrap();
    // A series may name any file of the machine, and the fuzzer is to read only its own.
    fs::write(queue.join("series"), series.replace("/", "")).unwrap();
    let Ok(merged) = Merged::new(&base, &[queue], &[]) else { return false };
    for (path, _) in merged.nodes() {
        assert!(path.components().all(|part| matches!(part, Component::Normal(_))), "{path:?}");
        merged.real_line(path, 2);
    }
    merged.nodes().next().is_some()
}

/// Merging a fragment twice is merging it once.
fn configurations(bytes: &[u8], scratch: &Path) -> bool {
    make_symbols::Differences::between(b"CONFIG_A=y\n", bytes).affect(b"A");
    let header = [b"#define CONFIG_A 1\n", bytes].concat();
    assert!(Definitions::parse(&header).select([&b"A"[..]]).contains_str("#define CONFIG_A 1\n"));

    let file = scratch.join("fragment");
    fs::write(&file, bytes).unwrap();
    let Ok(fragment) = Fragment::read(&file) else { return false };
    let once = fragment.merged_onto(b"CONFIG_B=m\nCONFIG_D=y\n");
    assert_eq!(config::changes(&once, &fragment.merged_onto(&once)), []);
    assert_eq!(config::unmet_requests(&[&fragment], &once), [""; 0]);
    true
}

/// A recipe is never given a variable that the build lacks.
fn commands(bytes: &[u8], _: &Path) -> bool {
    let command = Command::of_shell(&[bytes.into()]);
    let _ = (command.shape(), command.kind(b"a.o"), command.guarded_folders(), command.piped_objects());
    let _ = (command.output(), command.shows_all_macros(), command.header_use(), command.may_hide_failure());
    let _ = [false, true].map(|is_clang| command.header_sight(is_clang));
    let _ = (make::as_without_prelude(bytes), stamps::may_be_read_by_script(bytes));
    let _ = (
        make_symbols::named_by(bytes),
        symbols::named_by_command(bytes),
        includes::folders(&command.words()),
    );
    references::in_makefile(bytes).chain(references::assigned(bytes).map(|(name, _)| name)).for_each(drop);

    let all = Environment::from([("B".into(), "1".into()), ("PATH".into(), "/bin".into())]);
    let needed = command.needed_from(&all);
    assert!(needed.iter().all(|(name, value)| all.get(name) == Some(value)) && !needed.is_empty());
    assert!(bytes.contains_str(kbuild::unwrapped(bytes)));
    command.known_programs().is_some()
}

/// A symbol that is named first is always found, and a header has not changed from itself. A new version may follow the header.
fn headers(bytes: &[u8], _: &Path) -> bool {
    let (old, new) =
        bytes.split_once_str(SEPARATOR).map_or((bytes, bytes), |(old, new)| (&bytes[..=old.len()], new));
    let names = symbols::named_by_source(&[b"#ifdef CONFIG_A\nint a;\n", new].concat());
    assert!(symbols::is_named(&bstr::join(" ", names), "CONFIG_A"));
    let _ = (includes::named_by(new), includes::rust_modules(new), symbols::reads_data(new, true));

    let (changed, conditionals) = (conditionals::changed_lines(old, new), Conditionals::of(new));
    let branches = BTreeSet::from_iter(changed.iter().flat_map(|&line| conditionals.around(line)));
    let _ = (conditionals.marked(&branches), conditionals.names(&branches));
    assert_eq!(conditionals::follow(&changed, new, old).len(), changed.len());

    let [Some(old), Some(same)] = [old, new].map(|text| Outline::of(text.into()).map(Arc::new)) else {
        return false;
    };
    let Some(vocabulary) = Vocabulary::of_source(new).map(Arc::new) else { return false };
    let is_unaffected = |old: &Arc<Outline>| {
        let change = ChangedHeader { old: old.clone(), new: same.clone(), follows_config: true };
        let inputs = || Some(Inputs { sources: vec![vocabulary.clone()], config: None });
        HeaderJudge::default().is_unaffected(&HeaderSight::default(), &[change], inputs)
    };
    is_unaffected(&old);
    assert!(is_unaffected(&same));
    true
}

/// Any text is translated, or refused at one of its lines.
fn makefile_in(bytes: &[u8], scratch: &Path) -> bool {
    fs::write(scratch.join("Makefile.in"), bytes).unwrap();
    let mut tree = Merged::new(scratch, &[], &[]).unwrap();
    let Err(problem) = tree.translate(None) else {
        tree.real_line(Path::new("Makefile"), 170);
        return true;
    };
    let lines = 1 + bytes.iter().filter(|byte| b"\r\n".contains(byte)).count();
    let line =
        problem.what.split_once("Makefile.in:").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
    assert!(line.is_none_or(|line| (1..=lines).contains(&line)), "{problem}");
    false
}
