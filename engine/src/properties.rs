//! Seeded property tests of all that the engine decodes: whatever the bytes, no panic and no escape.

#[path = "../../tests/mutate.rs"]
mod mutate;

use std::fs;
use std::os::unix::ffi::OsStrExt;

use kbh_sandbox::Stream;
use kbh_store::{Digest, Store};

use crate::commands::binary_diff;
use crate::disk::digests::Digests;
use crate::disk::owned::{Content, Owned, Written};
use crate::model::codec;
use crate::model::fact::{self, Change, Entry, File, Tree};
use crate::model::notes::{read_note, write_note};
use crate::model::path::{self, ViewPath};
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::report::Unheard;
use crate::model::summary::ActionSummary;
use crate::objtree::ObjectTree;
use crate::settings::invocation::Invocation;
use crate::settings::loader_cache;
use crate::settings::locate::Locator;
use crate::settings::secrets::Secrets;
use crate::view::stage::Stage;

pub(crate) use mutate::mutants;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/format-1");

/// A copy of the store that the first release wrote, with its blobs.
pub(crate) fn first_store() -> (tempfile::TempDir, Store, Vec<Digest>) {
    let copy = tempfile::tempdir().unwrap();
    let copied = std::process::Command::new("cp")
        .args(["-r", &format!("{FIXTURE}/store/.")])
        .arg(copy.path())
        .status();
    assert!(copied.unwrap().success());
    let files = copy
        .path()
        .join("blobs")
        .read_dir()
        .unwrap()
        .flat_map(|directory| directory.unwrap().path().read_dir().unwrap());
    let digest = |file: std::io::Result<fs::DirEntry>| {
        let path = file.unwrap().path().to_string_lossy().replace('/', "");
        let hex = &path[path.len() - 64..];
        Digest::from(std::array::from_fn(|at| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap()))
    };
    let mut blobs: Vec<_> = files.map(digest).collect();
    blobs.sort_unstable();
    let store = Store::open(copy.path()).unwrap();
    (copy, store, blobs)
}

#[test]
fn a_damaged_record_or_graph_is_refused_or_stays_in_the_object_tree() {
    mutate::try_target("records", crate::fuzz::records);
    let (directory, store, blobs) = first_store();
    let older =
        Vec::from_iter(blobs.iter().filter_map(|blob| store.get(blob)).filter(|bytes| bytes.len() > 100));
    assert!(
        mutants(&older, 10_000).filter(|bytes| crate::fuzz::records(bytes, directory.path())).count() > 0
    );
}

#[test]
fn no_sequence_of_forged_changes_writes_through_a_link() {
    let directory = tempfile::tempdir().unwrap();
    let [outside, root] = ["outside", "out"].map(|name| directory.path().join(name));
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("a"), "mine").unwrap();
    let store = Store::open(&directory.path().join("store")).unwrap();
    let (out, secrets) = (
        ObjectTree::open(&root, None, Digests::of_object_tree(&root), &|| Ok(()), &Unheard).unwrap(),
        Secrets::default(),
    );
    let stage = Stage::new(&store, &out, &secrets);
    let file = File {
        digest: store.put(b"forged").unwrap(),
        size: 6,
        mode: 0o644,
        privacy: Privacy::Open,
        time: None,
    };
    let link = |target: &[u8]| Some(Entry::Link(target.into()));
    let entries = [
        None,
        Some(Entry::Folder),
        Some(Entry::File(file)),
        link(outside.as_os_str().as_bytes()),
        link(b"../../../outside"),
    ];
    for seed in 0..1000 {
        let mut random = fastrand::Rng::with_seed(seed);
        stage.reset(&Tree::new()).unwrap();
        for _ in 0..4 {
            let mut change = || -> Change {
                let path =
                    random.choice(["/obj/a", "/obj/a/a", "/obj/a/b", "/obj/a/a/a", "/obj", "/a"]).unwrap();
                (ViewPath::new(path.as_bytes()), random.choice(&entries).unwrap().clone())
            };
            let changes = [change(), change(), change()];
            if random.bool() { stage.note(&changes).unwrap() } else { drop(stage.restore(&changes)) }
        }
        let _ = stage.begin();
        assert!(fact::is_well_formed(&stage.tree()), "seed {seed}");
        assert_eq!(
            (outside.read_dir().unwrap().count(), fs::read(outside.join("a")).unwrap()),
            (1, b"mine".into()),
            "seed {seed}"
        );
    }
    let beyond = [("a", link(b"/etc").unwrap()), ("a/b", Entry::File(file))];
    assert!(!fact::is_well_formed(&beyond.map(|(name, entry)| (ViewPath::in_objects(name), entry)).into()));
    for size in [5, 7] {
        assert!(out.extract(&store, &File { digest: store.put(b"forged").unwrap(), size, ..file }).is_err());
    }
}

#[test]
fn damaged_notes_are_absent_or_whole() {
    let directory = tempfile::tempdir().unwrap();
    let (file, source) = (directory.path().join("note"), std::path::Path::new("/etc/passwd"));
    let notes = ["out/notes/owned", "out/notes/actions", "../format-2/out/notes/owned"];
    let mut samples = Vec::from(notes.map(|name| fs::read(format!("{FIXTURE}/{name}")).unwrap()));
    let mut owned = Owned::default();
    owned.outputs.insert("a.o".into(), Written { content: Content::Directory, former: None, goal: Some(1) });
    write_note(&file, &owned).unwrap();
    samples.push(fs::read(&file).unwrap());
    for bytes in mutants(&samples, 2000) {
        fs::write(&file, bytes).unwrap();
        let _ = read_note::<Vec<ActionSummary>>(&file);
        let paths = read_note::<Owned>(&file).ok().flatten().unwrap_or_default().old_paths;
        assert!(paths.iter().all(|path| path::absolute(b"", path) == path[..]));
    }
    let (print, right) =
        (crate::disk::fingerprint::Fingerprint::at(source).unwrap(), Digest::of(&fs::read(source).unwrap()));
    let digests = Digests::new(file.clone());
    digests.of(source, &print);
    digests.save().unwrap();
    for bytes in mutants(&[fs::read(&file).unwrap()], 500) {
        fs::write(&file, bytes).unwrap();
        assert_eq!(Digests::new(file.clone()).of(source, &print), Some(right));
    }
}

#[test]
fn trimming_any_loader_cache_twice_changes_nothing() {
    let sample = loader_cache::trim(&fs::read("/etc/ld.so.cache").unwrap()).unwrap();
    let trimmed: Vec<_> = mutants(&[sample], 3000).filter_map(|bytes| loader_cache::trim(&bytes)).collect();
    // A cache that has lost its C library is no longer taken for one.
    let twice: Vec<_> = trimmed.iter().filter_map(|once| Some((once, loader_cache::trim(once)?))).collect();
    assert!(twice.len() >= 300, "only {} samples could be trimmed", twice.len());
    assert!(twice.iter().all(|(once, again)| *once == again));
}

#[test]
fn any_path_resolves_to_normal_form() {
    for path in mutants(&["/obj/../a//b/./c", "../x/.."], 3000) {
        let resolved = ViewPath::new(&path::absolute(b"/obj", &path));
        assert_eq!(codec::decode(&codec::encode(&resolved)), Some(resolved));
    }
}

#[test]
fn any_message_keeps_its_lines_and_loses_its_secrets() {
    let directory = tempfile::tempdir().unwrap();
    let invocation = Invocation {
        source: directory.path().into(),
        out: directory.path().join("out"),
        ..Invocation::default()
    };
    let (locator, secrets) = (
        Locator::new(invocation.sources(directory.path()).unwrap(), &invocation, directory.path(), None),
        Secrets::default(),
    );
    secrets.learn(b"hunter2");
    let lines = |text: &[u8]| text.iter().filter(|&&byte| byte == b'\n').count();
    for text in
        mutants(&["/src/a.c:12:3: error: 'hunter2'\n./include/b.h:99999999999999999999: in /obj/x\n"], 3000)
    {
        let told = locator.translate(Stream::Stderr, &secrets.scrub(&text));
        assert!(lines(&told) == lines(&text) && !told.windows(7).any(|word| word == b"hunter2"));
    }
}

#[test]
fn any_two_files_can_be_compared() {
    let directory = tempfile::tempdir().unwrap();
    let script = "echo 'int a = 1;' > a.c; gcc -c a.c; ar cr a.a a.o; tar cf a.tar -b1 a.o";
    assert!(
        std::process::Command::new("sh")
            .args(["-ec", script])
            .current_dir(&directory)
            .status()
            .unwrap()
            .success()
    );
    for sample in ["a.o", "a.a", "a.tar"].map(|name| fs::read(directory.path().join(name)).unwrap()) {
        for other in mutants(&[&sample], 2000) {
            assert!(
                binary_diff::compare(&sample, &other).offset <= other.len()
                    && binary_diff::compare(&other, &sample).offset <= sample.len()
            );
        }
    }
}

#[test]
fn every_record_of_the_second_release_is_decoded() {
    let blobs = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/format-2/store/blobs");
    let files =
        walkdir::WalkDir::new(blobs).into_iter().flatten().filter(|entry| entry.file_type().is_file());
    let contents =
        files.map(|file| kbh_store::expand(&std::fs::read(file.path()).unwrap(), 1 << 20).unwrap());
    let records =
        Vec::from_iter(contents.filter(|bytes| bstr::ByteSlice::contains_str(&bytes[..], "observations")));
    assert!(records.iter().any(|bytes| bstr::ByteSlice::contains_str(&bytes[..], "FolderOrAbsent")));
    assert!(records.iter().all(|bytes| codec::decode::<Record>(bytes).is_some()));
}
