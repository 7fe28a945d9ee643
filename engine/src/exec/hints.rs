//! What the compiles of one build have found out about their inputs, kept for the compiles that follow.

use std::collections::BTreeSet;
use std::sync::Arc;

use bstr::BString;
use kbh_store::Digest;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::model::path::ViewPath;

/// Makes each later guess of a compile's inputs cheaper and more likely to be right.
#[derive(Default)]
pub(crate) struct InputHints {
    /// The programs that have been run once on no input, to see which files they load.
    pub(super) rehearsed: Mutex<FxHashSet<Vec<u8>>>,
    /// The paths outside both trees that some compile needed.
    pub(super) toolchain: Mutex<BTreeSet<ViewPath>>,
    /// The names that each file includes, by the file's digest.
    pub(super) includes: Mutex<FxHashMap<Digest, Arc<[BString]>>>,
}
