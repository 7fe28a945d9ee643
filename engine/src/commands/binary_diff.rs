//! Finds where two versions of a file begin to differ: in which archive member and ELF section, and at
//! which byte.

use bstr::ByteSlice;
use object::read::archive::ArchiveFile;
use object::{Object, ObjectSection};

/// How many bytes on each side of a difference are searched for something that looks like a time.
const REACH: usize = 24;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct BinaryDiff {
    pub(crate) member: Option<String>,
    /// The sections that differ. The build id is left out if there are others, because it follows from
    /// them.
    pub(crate) sections: Vec<String>,
    /// The offset of the first difference: in the first section if there is one, else in the member, else
    /// in the file.
    pub(crate) offset: usize,
    /// The bytes around the difference look like the time of day, or like the seconds since 1970.
    pub(crate) is_time: bool,
}

pub(crate) fn compare(old: &[u8], new: &[u8]) -> BinaryDiff {
    let Some((name, old, new)) = differing(members(old), members(new)).into_iter().next() else {
        return compare_files(old, new);
    };
    BinaryDiff { member: Some(name), ..compare_files(old, new) }
}

fn compare_files(old: &[u8], new: &[u8]) -> BinaryDiff {
    let mut parts = differing(sections(old), sections(new));
    if parts.iter().any(|(name, ..)| !name.starts_with(".note")) {
        parts.retain(|(name, ..)| !name.starts_with(".note"));
    }
    let (old, new) = parts.first().map_or((old, new), |&(_, old, new)| (old, new));
    let offset = old.iter().zip(new).take_while(|(old, new)| old == new).count();
    let around = &new[offset.saturating_sub(REACH)..(offset + REACH).min(new.len())];
    BinaryDiff {
        member: None,
        sections: parts.into_iter().map(|(name, ..)| name).collect(),
        offset,
        is_time: has_time(around),
    }
}

/// The members of an archive or the sections of an ELF file, by name. It is `None` for a file of another
/// kind.
type Parts<'a> = Option<Vec<(String, &'a [u8])>>;

/// Lists the parts of `new` that are missing from `old` or have other content there, each with both
/// contents.
fn differing<'a>(old: Parts<'a>, new: Parts<'a>) -> Vec<(String, &'a [u8], &'a [u8])> {
    let Some((old, new)) = old.zip(new) else { return Vec::new() };
    let before = |at: usize, name: &str| {
        old.get(at).into_iter().chain(&old).find(|(other, _)| other == name).map_or(&[][..], |(_, data)| data)
    };
    let pairs = new.into_iter().enumerate().map(|(at, (name, data))| (before(at, &name), name, data));
    pairs.filter(|(old, _, new)| old != new).map(|(old, name, new)| (name, old, new)).collect()
}

/// Lists the members of a tar or `ar` archive. For `ar`, each member's date follows as a further part, so
/// it is reported only if no content differs.
fn members(bytes: &[u8]) -> Parts<'_> {
    if bytes.get(257..262) == Some(b"ustar") {
        let mut archive = tar::Archive::new(bytes);
        let entries = archive.entries().ok()?.map_while(|entry| {
            let entry = entry.ok()?;
            let data = bytes.get(usize::try_from(entry.raw_file_position()).ok()?..)?;
            Some((
                entry.path_bytes().to_str_lossy().into_owned(),
                data.get(..usize::try_from(entry.size()).ok()?)?,
            ))
        });
        return Some(entries.collect());
    }
    let members: Vec<_> = ArchiveFile::parse(bytes).ok()?.members().map_while(Result::ok).collect();
    let name = |name: &[u8]| name.to_str_lossy().into_owned();
    let contents = members.iter().map(|member| (name(member.name()), member.data(bytes).unwrap_or_default()));
    let dates = members.iter().filter_map(|member| Some((name(member.name()), &member.header()?.date[..])));
    Some(contents.chain(dates).collect())
}

fn sections(bytes: &[u8]) -> Parts<'_> {
    let file = object::File::parse(bytes).ok()?;
    file.sections().map(|section| Some((section.name().ok()?.to_owned(), section.data().ok()?))).collect()
}

fn has_time(bytes: &[u8]) -> bool {
    let now = std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
    let is_now = |seconds: u64| seconds.abs_diff(now) < 24 * 3600;
    let is_clock = |text: &[u8]| {
        text.iter()
            .enumerate()
            .all(|(at, byte)| if at % 3 == 2 { *byte == b':' } else { byte.is_ascii_digit() })
    };
    bytes.windows(8).any(is_clock)
        || bytes.windows(10).any(|digits| digits.to_str().is_ok_and(|text| text.parse().is_ok_and(is_now)))
        || bytes.array_windows().any(|&word| is_now(u32::from_le_bytes(word).into()))
}
