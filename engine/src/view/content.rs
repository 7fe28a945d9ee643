//! Remembers what has been read out of files, by their digests, so that a build parses each file once.

use std::sync::{Arc, OnceLock};

use bstr::BString;
use kbh_rules::headers::{HeaderJudge, Outline, Vocabulary};
use kbh_rules::symbols::{self, Definitions, Names, SymbolScan};
use kbh_rules::{make_symbols, stamps};
use kbh_store::{Digest, Store};
use object::{Object, ObjectSection};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

/// What narrowing has learnt about the files of one build.
pub(crate) struct ContentCache<'a> {
    store: &'a Store,
    is_binary: Mutex<FxHashMap<Digest, bool>>,
    sources: Mutex<FxHashMap<Digest, Arc<SourceScan>>>,
    makefiles: Mutex<FxHashMap<Digest, Arc<Names>>>,
    tools: Mutex<FxHashMap<Digest, Arc<ToolScan>>>,
    scripts: Mutex<FxHashMap<Digest, bool>>,
    /// Each version of `autoconf.h`, parsed.
    headers: Mutex<FxHashMap<Digest, Arc<Definitions>>>,
    outlines: Once<Outline>,
    vocabularies: Once<Vocabulary>,
    /// The headers whose text this build has put in the store.
    kept_headers: Mutex<FxHashSet<Digest>>,
    pub(super) judge: HeaderJudge,
}

/// Holds what all compiles ask for at the same moment. One works it out, while the others wait.
type Once<T> = Mutex<FxHashMap<Digest, Arc<OnceLock<Option<Arc<T>>>>>>;

impl<'a> ContentCache<'a> {
    pub(crate) fn new(store: &'a Store) -> Self {
        Self {
            store,
            is_binary: Mutex::default(),
            sources: Mutex::default(),
            makefiles: Mutex::default(),
            tools: Mutex::default(),
            scripts: Mutex::default(),
            headers: Mutex::default(),
            outlines: Mutex::default(),
            vocabularies: Mutex::default(),
            kept_headers: Mutex::default(),
            judge: HeaderJudge::default(),
        }
    }

    /// Returns the configuration header with the digest `header`, parsed.
    pub(crate) fn definitions(&self, header: &Digest) -> Option<Arc<Definitions>> {
        remember(&self.headers, header, || Some(Definitions::parse(&self.store.get(header)?).into()))
    }

    /// Returns the digest of what the configuration header with the digest `header` says about `names`.
    pub(crate) fn symbols_digest(&self, header: &Digest, names: &[u8]) -> Option<Digest> {
        let definitions = self.definitions(header)?;
        Some(Digest::of(&definitions.select(names.split(|&byte| byte == b' '))))
    }

    /// Says whether a file is an ELF binary. `examine` finds that out the first time.
    pub(crate) fn is_binary(&self, file: &Digest, examine: impl FnOnce() -> Option<bool>) -> Option<bool> {
        remember(&self.is_binary, file, examine)
    }

    /// Returns what a source can take from `autoconf.h`. `read` gives its text the first time.
    pub(crate) fn source(
        &self,
        file: &Digest,
        read: impl FnOnce() -> Option<Vec<u8>>,
    ) -> Option<Arc<SourceScan>> {
        remember(&self.sources, file, || read().map(|text| Arc::new(SourceScan::of(&text))))
    }

    /// Returns the lines of one version of a header. `read` gives its text the first time.
    pub(super) fn outline(
        &self,
        file: &Digest,
        read: impl FnOnce() -> Option<Vec<u8>>,
    ) -> Option<Arc<Outline>> {
        remember_once(&self.outlines, file, || Outline::of(read()?))
    }

    /// Returns the words and the macros of a source. `read` gives its text the first time.
    pub(super) fn vocabulary(
        &self,
        file: &Digest,
        read: impl FnOnce() -> Option<Vec<u8>>,
    ) -> Option<Arc<Vocabulary>> {
        remember_once(&self.vocabularies, file, || Vocabulary::of_source(&read()?))
    }

    /// Puts a header's text in the store, so that a later version can be compared with it.
    pub(super) fn keep_header(&self, file: &Digest, read: impl FnOnce() -> Option<Vec<u8>>) {
        if self.kept_headers.lock().insert(*file) && !self.store.touch(file) {
            // Without it, the compiles only run again.
            let _ = read().map(|text| self.store.put(&text));
        }
    }

    /// Returns the symbols that make can use through a file. `read` gives its text the first time.
    pub(crate) fn makefile(
        &self,
        file: &Digest,
        read: impl FnOnce() -> Option<Vec<u8>>,
    ) -> Option<Arc<Names>> {
        remember(&self.makefiles, file, || read().map(|text| Arc::new(make_symbols::named_by(&text))))
    }

    /// Says whether a script may read a stamp. `read` gives its text the first time.
    pub(crate) fn may_read_stamp(
        &self,
        file: &Digest,
        read: impl FnOnce() -> Option<Vec<u8>>,
    ) -> Option<bool> {
        remember(&self.scripts, file, || read().map(|text| stamps::may_be_read_by_script(&text)))
    }

    /// Returns which variables a program that Kbuild built may read. `read` gives its binary the first time.
    pub(crate) fn tool(
        &self,
        file: &Digest,
        read: impl FnOnce() -> Option<Vec<u8>>,
    ) -> Option<Arc<ToolScan>> {
        remember(&self.tools, file, || read().map(|binary| Arc::new(ToolScan::of(&binary))))
    }
}

/// What one file that the preprocessor read says about `autoconf.h`.
pub(crate) struct SourceScan {
    pub(crate) symbols: SymbolScan,
    /// It may have the preprocessor read a file as data.
    pub(crate) embeds: bool,
    /// It may have the assembler read a file as data.
    pub(crate) assembles_data: bool,
}

impl SourceScan {
    fn of(text: &[u8]) -> Self {
        let [embeds, assembles_data] =
            [false, true].map(|is_assembler| symbols::reads_data(text, is_assembler));
        Self { symbols: SymbolScan::of_source(text), embeds, assembles_data }
    }
}

/// Which variables a program may read, as far as its binary shows.
pub(crate) enum ToolScan {
    Names {
        /// The names that it may ask for, unless it computes others.
        names: FxHashSet<BString>,
        /// It has no call of `getenv`, and uses no library but the C library.
        asks_for_none: bool,
    },
    /// It can walk the whole environment, or the binary could not be understood.
    Anything,
}

impl ToolScan {
    fn of(binary: &[u8]) -> Self {
        // The linker lets a string share the end of a longer one. Shorter ends than this match by chance.
        const SHORTEST_SHARED_END: usize = 6;
        let Ok(file) = object::File::parse(binary) else { return Self::Anything };
        let imports = file.imports().unwrap_or_default();
        let imports_any =
            |ending: &str| imports.iter().any(|import| import.name().ends_with(ending.as_bytes()));
        let has_environ = || {
            file.dynamic_symbols().any(|symbol| {
                object::ObjectSymbol::name_bytes(&symbol).is_ok_and(|name| name.ends_with(b"environ"))
            })
        };
        if imports.is_empty() || has_environ() {
            return Self::Anything;
        }
        let mut names = FxHashSet::default();
        let constants =
            file.sections().filter(|section| section.name().is_ok_and(|name| name.starts_with(".rodata")));
        for data in constants.filter(|_| imports_any("getenv")).filter_map(|section| section.data().ok()) {
            for string in data.split(|&byte| byte == 0) {
                let length = string
                    .iter()
                    .rev()
                    .take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_')
                    .count();
                names.extend((length == string.len() && length > 1).then(|| string.into()));
                names.extend(
                    (SHORTEST_SHARED_END..=length.min(64))
                        .map(|end| BString::from(&string[string.len() - end..])),
                );
            }
        }
        // The start-up code has a few weak symbols that no library defines.
        let is_from_libc = |import: &object::Import<'_>| {
            import.library().starts_with(b"libc.so") || import.name().starts_with(b"_")
        };
        let asks_for_none =
            imports.iter().all(is_from_libc) && !["getenv", "dlopen", "wordexp"].into_iter().any(imports_any);
        Self::Names { names, asks_for_none }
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

fn remember_once<T>(memo: &Once<T>, key: &Digest, make: impl FnOnce() -> Option<T>) -> Option<Arc<T>> {
    let cell = memo.lock().entry(*key).or_default().clone();
    cell.get_or_init(|| make().map(Arc::new)).clone()
}
