//! Measures how an object's text, data and bss have changed, in all and for each symbol.

use std::collections::BTreeMap;

use bstr::BString;
use kbh_rules::outputs;
use object::elf::{SHF_ALLOC, SHF_EXECINSTR, SHF_WRITE};
use object::{Object, ObjectSection, ObjectSymbol, SectionFlags};

use crate::commands::check::report::{ObjectChange, Size, SymbolChange};

/// The sizes in one version of an object. One that is not there has none.
#[derive(Default)]
pub(super) struct Sizes {
    total: Size,
    symbols: BTreeMap<BString, Size>,
    /// Up to Linux 5.18, the versions of an object's exports are absolute symbols in it.
    pub(super) versions: outputs::Versions,
}

impl Sizes {
    /// Returns `None` unless `bytes` are an ELF file.
    pub(super) fn of(bytes: &[u8]) -> Option<Self> {
        let (file, mut sizes) = (object::File::parse(bytes).ok()?, Self::default());
        sizes.total = file
            .sections()
            .map(|section| counted_in(&section, section.size()))
            .fold(Size::default(), std::ops::Add::add);
        for (name, symbol) in file.symbols().filter_map(|symbol| Some((symbol.name_bytes().ok()?, symbol))) {
            if let Some(section) = symbol.section_index().and_then(|index| file.section_by_index(index).ok())
            {
                let sum = sizes.symbols.entry(outputs::lasting_name(name)).or_default();
                *sum = *sum + counted_in(&section, symbol.size());
            } else if let Some(export) = name.strip_prefix(b"__crc_").filter(|_| !symbol.is_undefined()) {
                sizes.versions.insert(export.into(), format!("{:#010x}", symbol.address()).into());
            }
        }
        Some(sizes)
    }

    /// Returns `None` if no size differs from that in `before`.
    pub(super) fn change_from(&self, before: &Self, path: String) -> Option<ObjectChange> {
        let gone = before.symbols.keys().filter(|name| !self.symbols.contains_key(*name));
        let change = |name: &BString| {
            let [old, new] = [before, self].map(|sizes| sizes.symbols.get(name).copied().unwrap_or_default());
            (old != new).then(|| SymbolChange { name: name.to_string(), size: new - old })
        };
        let mut symbols = Vec::from_iter(self.symbols.keys().chain(gone).filter_map(change));
        symbols.sort_by_key(|symbol| std::cmp::Reverse(symbol.size.magnitude()));
        let size = self.total - before.total;
        (!size.is_zero() || !symbols.is_empty()).then_some(ObjectChange { path, size, symbols })
    }
}

/// Puts `bytes` of `section` in their column. Read-only data counts as text, and what is never loaded does not count.
fn counted_in(section: &object::Section<'_, '_>, bytes: u64) -> Size {
    let has = |flag: u32| matches!(section.flags(), SectionFlags::Elf { sh_flags } if sh_flags & u64::from(flag) != 0);
    let (bytes, none) = (bytes.try_into().unwrap_or(i64::MAX), Size::default());
    match section.file_range() {
        _ if !has(SHF_ALLOC) => none,
        _ if has(SHF_EXECINSTR) || !has(SHF_WRITE) => Size { text: bytes, ..none },
        Some(_) => Size { data: bytes, ..none },
        None => Size { bss: bytes, ..none },
    }
}
