//! A small graph for tests and for the fuzzer, whose parts can be exchanged.

use kbh_rules::command::Kind;
use kbh_sandbox::Stream;

use super::*;
use crate::model::fact::{Entry, Fact, File};
use crate::model::report::Status;
use crate::model::request::{Origin, Request};
use crate::model::summary::ActionSummary;

pub(crate) fn load_plan(store: &Store, head: Head) -> Option<(Plan, Tables)> {
    let (stored, tables) = StoredPlan::open(store, head)?;
    Some((stored.load(store, &tables)?, tables))
}

/// Stores the graph of one compile that one sub-make asked for.
pub(super) fn graph(store: &Store) -> Head {
    let (tables, digest) = (Tables::default(), Digest::of(b"sample"));
    let (object, mut log) = (ViewPath::in_objects("a.o"), Log::default());
    log.push(Stream::Stderr, b"a.c:1: warning\n");
    let request = Request {
        origin: Origin::Recipe,
        program: ViewPath::new(b"/usr/bin/cc"),
        arguments: vec!["cc".into()],
        environment: std::sync::Arc::new([("ARCH".into(), "x86".into())].into()),
        directory: ViewPath::new(b"/obj"),
        input: BString::default(),
        target: "a.o".into(),
        captured: [false, true],
        spelled_program: Some("cc".into()),
        is_serial: false,
    };
    let footprint = tables.footprint(&[
        Observation(ViewPath::new(b"/src/a.c"), Fact::Content(digest, false)),
        Observation(ViewPath::in_objects("a.h"), Fact::Absent),
        Observation(ViewPath::in_objects("autoconf.h"), Fact::Symbols("CONFIG_A".into(), digest)),
    ]);
    let file = Entry::File(File { digest, size: 6, mode: 0o644, privacy: Privacy::Open, time: Some(1) });
    let mut step =
        Step::new(&tables, &request, footprint, vec![(object.clone(), Some(file.clone()))], || None);
    step.make = Some(0.into());
    step.actions.push(ActionSummary {
        id: digest,
        kind: Kind::Compile,
        target: request.target,
        status: Status::Executed,
        milliseconds: 7,
        not_stored: None,
        record: Some(digest),
        command_hash: 9,
        derived: Vec::new(),
        started: None,
        previous_record: None,
        privacy: Privacy::Open,
        draw: None,
        is_remote: false,
    });
    let make = SubMake { facts: step.facts.clone(), symbols: step.symbols.clone(), ..SubMake::default() };
    let mut plan = Plan {
        inputs: Default::default(),
        reads: Default::default(),
        log,
        steps: vec![step],
        makes: vec![make],
        privacy: Privacy::Open,
    };
    let mut head = plan.make_head(digest, &tables, &Tree::new(), [(object, file)].into());
    save(store, plan, &tables, &mut head).unwrap();
    head
}

/// Returns the sample with `bytes` in the place of a part of its body, if they can be decoded as one.
pub(crate) fn with_part(store: impl FnOnce() -> Store, bytes: &[u8]) -> Option<(Store, Head)> {
    let part: fn(&mut Outline) -> Option<&mut Digest> = if codec::unpack::<Outline>(bytes).is_some() {
        |_| None
    } else if codec::unpack::<Makes>(bytes).is_some() {
        |outline| Some(&mut outline.makes)
    } else if codec::unpack::<Writers>(bytes).is_some() {
        |outline| Some(&mut outline.writers)
    } else {
        codec::unpack::<page::Page>(bytes)?;
        |outline| Some(&mut outline.pages[0].blob)
    };
    let store = store();
    let (mut head, blob) = (graph(&store), store.put(bytes).unwrap());
    let mut outline: Outline = load(&store, &head.body?)?;
    match part(&mut outline) {
        Some(part) => {
            *part = blob;
            outline.attach(&store, &mut head).unwrap();
        }
        None => head.body = Some(blob),
    }
    Some((store, head))
}
