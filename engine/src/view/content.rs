//! Remembers what has been read out of files, by their digests, so that a build parses each file once.

use std::sync::Arc;

use bstr::ByteSlice;
use kbh_rules::symbols::{Definitions, Names};
use kbh_store::{Digest, Store};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// What narrowing has learnt about the files of one build.
pub(crate) struct ContentCache<'a> {
    store: &'a Store,
    is_binary: Mutex<FxHashMap<Digest, bool>>,
    named_symbols: Mutex<FxHashMap<Digest, Arc<Names>>>,
    /// Each version of `autoconf.h`, parsed.
    headers: Mutex<FxHashMap<Digest, Arc<Definitions>>>,
}

impl<'a> ContentCache<'a> {
    pub(crate) fn new(store: &'a Store) -> Self {
        Self {
            store,
            is_binary: Mutex::default(),
            named_symbols: Mutex::default(),
            headers: Mutex::default(),
        }
    }

    /// Returns the digest of what the configuration header with the digest `header` says about `names`.
    pub(crate) fn symbols_digest(&self, header: &Digest, names: &[u8]) -> Option<Digest> {
        let definitions =
            remember(&self.headers, header, || Some(Definitions::parse(&self.store.get(header)?).into()))?;
        Some(Digest::of(&definitions.select(names.split_str(" "))))
    }

    /// Says whether a file is an ELF binary. `examine` finds that out the first time.
    pub(crate) fn is_binary(&self, file: &Digest, examine: impl FnOnce() -> Option<bool>) -> Option<bool> {
        remember(&self.is_binary, file, examine)
    }

    /// Returns the `CONFIG_` symbols that a file names. `scan` finds them the first time.
    pub(crate) fn named_symbols(
        &self,
        file: &Digest,
        scan: impl FnOnce() -> Option<Names>,
    ) -> Option<Arc<Names>> {
        remember(&self.named_symbols, file, || scan().map(Arc::new))
    }
}

fn remember<T: Clone>(
    memo: &Mutex<FxHashMap<Digest, T>>,
    key: &Digest,
    make: impl FnOnce() -> Option<T>,
) -> Option<T> {
    if let Some(known) = memo.lock().get(key) {
        return Some(known.clone());
    }
    let made = make()?;
    memo.lock().insert(*key, made.clone());
    Some(made)
}
