//! Remembers where each result came from, so that nobody signs or releases a stranger's as their own.

use crate::{Digest, Error, Store};

/// Whose word a result or a graph rests on. The variants go from the most trusted to the least, and what is put together
/// from several results has the last of their origins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum ResultOrigin {
    /// It was executed on this machine.
    #[default]
    Here = 0,
    /// A cluster that the user named executed it.
    Cluster = 1,
    /// It came from a shared cache, signed by a key that was trusted at the time.
    SignedCache = 2,
    /// It came from a shared cache, and no signature was checked.
    UnsignedCache = 3,
}

impl ResultOrigin {
    const ALL: [Self; 4] = [Self::Here, Self::Cluster, Self::SignedCache, Self::UnsignedCache];
}

impl Store {
    /// Returns the origin of the result or graph in `blob`.
    ///
    /// The first release noted no origins. But it gave an alias to each blob that it fetched, and so a blob that has an
    /// alias and no origin is taken to be a stranger's. So is any blob without an origin once the index has been lost.
    pub fn origin(&self, blob: &Digest) -> ResultOrigin {
        let noted =
            self.index.origin(blob).ok().flatten().and_then(|number| ResultOrigin::ALL.get(number as usize));
        noted.copied().unwrap_or_else(|| match self.index.aliases(&[*blob], false) {
            Ok(aliases) if aliases.is_empty() && !self.index.has_lost_origins() => {
                self.below.as_ref().map_or(ResultOrigin::Here, |(below, _)| below.origin(blob))
            }
            _ => ResultOrigin::UnsignedCache,
        })
    }

    /// Notes the origin of a result or graph that has just been made.
    pub fn set_origin(&self, blob: &Digest, origin: ResultOrigin) -> Result<(), Error> {
        if self.origin(blob) != origin {
            self.index.set_origins(&[(*blob, origin as u32)])?;
        }
        Ok(())
    }

    /// Notes that `blobs` have been offered with this `origin`. One that is here already keeps a better one.
    pub(crate) fn note_offered(&self, blobs: &[Digest], origin: ResultOrigin) -> Result<(), Error> {
        let best = |blob: &Digest| if self.has(blob) { self.origin(blob).min(origin) } else { origin };
        Ok(self.index.set_origins(&Vec::from_iter(blobs.iter().map(|blob| (*blob, best(blob) as u32))))?)
    }

    /// Notes the origins that `blobs` have now, before they get the aliases that would cast doubt on them.
    pub(crate) fn keep_origins(&self, blobs: impl Iterator<Item = Digest>) -> Result<(), Error> {
        Ok(self.index.set_origins(&Vec::from_iter(blobs.map(|blob| (blob, self.origin(&blob) as u32))))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::local::index;

    #[test]
    fn after_the_index_is_lost_only_what_is_made_anew_counts_as_made_here() {
        for lose in [|file| std::fs::remove_file(file), |file| std::fs::write(file, [7; 4096])] {
            let directory = tempfile::tempdir().unwrap();
            let store = Store::open(directory.path()).unwrap();
            let blob = store.put(b"a result").unwrap();
            assert_eq!(store.origin(&blob), ResultOrigin::Here);
            drop(store);
            lose(directory.path().join(index::FILE)).unwrap();
            let store = Store::open(directory.path()).unwrap();
            assert_eq!(store.origin(&blob), ResultOrigin::UnsignedCache);
            store.set_origin(&blob, ResultOrigin::Here).unwrap();
            assert_eq!(store.origin(&blob), ResultOrigin::Here);
        }
    }
}
