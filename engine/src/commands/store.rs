//! `kbh store`: measuring, checking and shrinking the store. The store does the work, but cannot read
//! records, so this file tells it which blobs each record refers to.

use std::path::Path;

use kbh_store::{Digest, Store, Worth};
use serde::Deserialize;

use crate::model::codec;
use crate::model::error::{Error, Result, open_store};
use crate::model::fact::{self, Change, Entry, Fact, Observation, Tree};
use crate::model::path;
use crate::model::summary::ActionSummary;

pub use kbh_store::{Collected, Damage, Stats};

/// The fields of a record or of a graph's head that name other blobs, and the time that a record saves.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Outline {
    changes: Vec<Change>,
    config: Option<Digest>,
    milliseconds: Option<u32>,
    #[serde(with = "codec::packed")]
    inputs: Vec<Observation>,
    #[serde(with = "codec::packed")]
    tree: Tree,
    body: Option<Digest>,
    body_parts: Vec<Digest>,
    #[serde(with = "codec::packed")]
    actions: Vec<ActionSummary>,
}

/// Lists the blobs that an indexed record or graph needs. For a graph, its records come first.
pub(crate) fn references(store: &Store, blob: &Digest) -> Vec<Digest> {
    appraise(store, blob).needs
}

fn appraise(store: &Store, blob: &Digest) -> Worth {
    let outline: Outline = store.get(blob).and_then(|bytes| codec::decode(&bytes)).unwrap_or_default();
    let files = fact::files(&outline.changes)
        .map(|(_, file)| file)
        .chain(outline.tree.values().filter_map(Entry::file));
    let records = outline.actions.iter().filter_map(|action| action.record);
    let files = files.filter(|file| file.size > 0).map(|file| file.digest);
    // The store has the text of those sources that are headers.
    let text = |Observation(path, fact): &Observation| match fact {
        Fact::Content(digest, _) if !path::is_in_toolchain(path) => Some(*digest),
        _ => None,
    };
    let mut worth = Worth::default();
    worth.needs =
        records.chain(files).chain(outline.config).chain(outline.body).chain(outline.body_parts).collect();
    worth.helpers = outline.inputs.iter().filter_map(text).collect();
    worth.milliseconds = outline.milliseconds;
    worth
}

pub struct Upkeep(Store);

impl Upkeep {
    /// Opens the store at `path`. Unlike a build, this does not create one.
    pub fn open(path: &Path) -> Result<Self> {
        if !path.exists() {
            let what = format_args!("there is no store at {}", path.display());
            return Err(Error::input(
                what,
                "no build has used that directory",
                "name one with --store or KBH_STORE",
            ));
        }
        open_store(path).map(Self)
    }

    pub fn stats(&self) -> Result<Stats> {
        self.0.stats().map_err(Error::writing(self.0.path()))
    }

    pub fn check(&self, repair: bool) -> Result<Damage> {
        self.0.check(repair, &|blob| references(&self.0, blob)).map_err(Error::writing(self.0.path()))
    }

    pub fn collect(&self, limit: u64) -> Result<Collected> {
        self.0.shrink(limit, &|blob| appraise(&self.0, blob)).map_err(Error::writing(self.0.path()))
    }
}

/// Does all of [`Session::keep_store_below`](crate::Session::keep_store_below).
pub(crate) fn keep_below(store: &Store, limit: u64) -> Result<Option<Collected>> {
    if store.is_read_only() {
        return Ok(None);
    }
    store.shrink_if_above(limit, &|blob| appraise(store, blob)).map_err(Error::writing(store.path()))
}
