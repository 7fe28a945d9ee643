//! What was at one path when a command first touched it, and how much of that the command has learnt since.

use kbh_rules::programs::Sight;
use kbh_store::Digest;

use crate::model::fact::{Attributes, Depth, Entry, Fact, File, MODE_BITS, Node};
use crate::model::path::{self, OBJECTS, ViewPath};

/// The bits of a mode that the umask of a checkout does not decide: set-user-id, set-group-id and sticky.
const SPECIAL_BITS: u32 = 0o7000;

#[derive(Clone, Copy)]
pub(super) enum Listing {
    Read(Digest),
    Unreadable,
}

pub(super) struct Seen {
    pub(super) node: Node,
    /// What the stage's tree had, for a path in `/obj`.
    pub(super) entry: Option<Entry>,
    pub(super) depth: Depth,
    /// It is present if the command listed the directory.
    pub(super) listing: Option<Listing>,
    /// It is `Some` if the command's first use of the path was a `mkdir -p`, and holds whether that made the directory.
    pub(super) ensured: Option<bool>,
    /// How much of the attributes the programs that touched the path can see.
    pub(super) sight: Sight,
    /// The attributes, once a program has touched the path that can see some.
    pub(super) attributes: Option<Attributes>,
    /// The preprocessor read the file, so the symbols that it names count.
    pub(super) is_preprocessed: bool,
    /// It did so before it had read `autoconf.h`.
    pub(super) precedes_config: bool,
    /// A program other than the preprocessor and fixdep has touched the file.
    pub(super) is_seen_whole: bool,
}

impl Seen {
    pub(super) fn new(node: Node, entry: Option<Entry>, depth: Depth) -> Self {
        Self {
            node,
            entry,
            depth,
            listing: None,
            ensured: None,
            sight: Sight::Nothing,
            attributes: None,
            is_preprocessed: false,
            precedes_config: false,
            is_seen_whole: false,
        }
    }

    /// Returns the file that was at a path in `/obj`.
    pub(super) fn file(&self) -> Option<&File> {
        self.entry.as_ref()?.file()
    }

    pub(super) fn existed(&self) -> bool {
        self.node != Node::Absent && self.ensured != Some(true)
    }

    /// Returns what the command may have learnt of the attributes of `path`. `output_times` are the times that
    /// it gave its own outputs.
    pub(super) fn attribute_facts(
        &self,
        path: &ViewPath,
        output_times: &[i64],
    ) -> impl Iterator<Item = Fact> {
        const SECOND: i64 = 1_000_000_000;
        let mask = if self.sight == Sight::Everything { MODE_BITS } else { SPECIAL_BITS };
        let mode = self.attributes.map(|attributes| Fact::Mode { bits: attributes.mode & mask, mask });
        // A source's time differs in every checkout, so it counts only if it went into an output. Archivers keep
        // whole seconds.
        let is_copied = |time: i64| {
            output_times.iter().any(|&output| output == time || output == time - time.rem_euclid(SECOND))
        };
        let time = self.attributes.map(|attributes| attributes.time);
        let time = time.filter(|time| path::within(path, OBJECTS) || time.is_some_and(is_copied));
        mode.into_iter().chain(time.map(Fact::Time))
    }
}

/// Returns the sight that a program must have had for `fact` to be recorded.
pub(super) fn sight_for(fact: &Fact) -> Sight {
    match fact {
        Fact::Mode { mask: SPECIAL_BITS, .. } | Fact::Time(_) => Sight::SpecialBits,
        Fact::Mode { .. } => Sight::Everything,
        _ => Sight::Nothing,
    }
}
