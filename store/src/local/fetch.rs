//! Fetches results and blobs from the shared cache behind a store.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::frames::MEMORY_LIMIT;
use crate::remote::cache::{Cache, Trust};
use crate::remote::offer::{Manifest, Offer};
use crate::remote::{Alias, FEWEST_BUNDLED, Name, SecretKey, Server};
use crate::{Digest, KeyHasher, ResultOrigin, Store};

/// How many results that proved wrong are remembered.
const REJECTED: u32 = 4096;
/// How many manifests that have bundles are remembered.
const MANIFESTS: u32 = 256;

impl Store {
    /// From now on, a blob that is missing here is fetched from `server` if that is known to have it.
    pub fn attach(&mut self, server: Arc<Server>, mut trust: Trust) {
        // A signing key is trusted too. That turns checking on, so whoever signs does not pass on what
        // just anyone has uploaded.
        trust.trusted.extend(trust.signing.as_ref().map(SecretKey::public));
        self.cache = Some(Cache::new(server, trust));
    }

    pub(super) fn cache(&self) -> Option<&Cache> {
        self.cache.as_ref().filter(|cache| cache.server.is_up())
    }

    /// Says whether the keys that are given let the result or graph in `blob` be used. With no key, any may be.
    pub fn is_trusted(&self, blob: &Digest) -> bool {
        !self.checks_signatures() || self.origin(blob) < ResultOrigin::UnsignedCache
    }

    fn checks_signatures(&self) -> bool {
        self.cache.as_ref().is_some_and(|cache| !cache.trust.trusted.is_empty())
    }

    /// Lists the trusted offers for `key`, newest first.
    pub fn offers(&self, key: &Digest) -> Vec<Offer> {
        let Some(cache) = self.cache() else { return Vec::new() };
        let all = cache.server.ask(|backend| cache.entry(backend, key)).unwrap_or_default();
        let (trusted, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|offer| cache.trusts(key, offer));
        let missed =
            others.iter().filter(|other| trusted.iter().all(|offer| offer.root != other.root)).count() as u64;
        if missed > 0 && cache.server.link.traffic.untrusted.fetch_add(missed, Relaxed) == 0 {
            cache.server.warn(
                "it has results that are unsigned, or not signed by a trusted key; each counts as a miss",
            );
        }
        trusted
    }

    /// Fetches an offer's own blob, so that the caller can decide whether to adopt it.
    pub fn inspect(&self, offer: &Offer) -> Option<Vec<u8>> {
        self.fetch([offer.root, offer.manifest]);
        self.get(&offer.root.0)
    }

    /// Fetches those of `blobs` that are not here yet.
    pub(super) fn fetch(&self, blobs: impl IntoIterator<Item = Alias>) {
        let absent = Vec::from_iter(blobs.into_iter().filter(|alias| !self.has(&alias.0)));
        // The alias comes first, because a blob without one passes for this machine's own.
        if self.index.learn(&absent, false).is_ok() {
            self.download(absent);
        }
    }

    /// Reads a manifest that has been fetched, and notes in which bundles its parts may be.
    pub(super) fn manifest(&self, digest: &Digest) -> Option<Arc<Manifest>> {
        let read = || Some(Arc::new(serde_cbor_2::from_slice::<Manifest>(&self.get(digest)?).ok()?));
        let Some(cache) = self.cache.as_ref().filter(|cache| cache.server.backend().lacks_batches()) else {
            return read();
        };
        if let Some(known) = cache.manifests.lock().by_digest.get(digest) {
            return Some(known.clone());
        }
        let manifest = read()?;
        manifest.groups().iter().for_each(|group| cache.server.backend().note_group(group));
        if manifest.parts.len() >= FEWEST_BUNDLED {
            let _ = self.file_under(&manifests_key(), digest, MANIFESTS);
        }
        let mut known = cache.manifests.lock();
        known.parts.extend(manifest.parts.iter().map(|part| part.0));
        known.by_digest.insert(*digest, manifest.clone());
        Some(manifest)
    }

    /// Reads the manifests that earlier builds have fetched, until each of `blobs` is in one. Only a manifest tells in which
    /// bundle a blob is.
    fn recall_manifests(&self, cache: &Cache, blobs: &[Alias]) {
        let are_listed = || {
            let known = cache.manifests.lock();
            blobs.iter().all(|blob| known.parts.contains(&blob.0))
        };
        if !cache.server.backend().lacks_batches() || are_listed() {
            return;
        }
        for digest in self.candidates(&manifests_key()).unwrap_or_default() {
            if self.has(&digest) && self.manifest(&digest).is_some() && are_listed() {
                return;
            }
        }
    }

    /// Notes here which blobs come with an inspected offer, without fetching them yet. Returns the results
    /// that it added to the index, or `None` if the offer is incomplete or holds something that has proved
    /// wrong.
    pub fn adopt(&self, offer: &Offer, keep: u32) -> Option<Vec<Digest>> {
        let manifest = self.manifest(&offer.manifest.0)?;
        let Manifest { parts, filed, packed } = &*manifest;
        let blobs: Vec<_> = filed.iter().map(|&(_, blob)| blob).collect();
        let rejected = FxHashSet::from_iter(self.candidates(&rejected_key()).ok()?);
        if blobs.iter().chain([&offer.root.0]).any(|blob| rejected.contains(blob)) {
            return None;
        }
        let origin =
            if self.checks_signatures() { ResultOrigin::SignedCache } else { ResultOrigin::UnsignedCache };
        self.note_offered(&[&blobs[..], &[offer.root.0]].concat(), origin).ok()?;
        // The parts of a pack have been noted when it was opened, once for all its results.
        if packed.is_empty() {
            self.index.learn(parts, false).and_then(|()| self.index.insert(filed, keep, 0)).ok()?;
        }
        Some(blobs)
    }

    /// Keeps a shared cache from bringing this result back.
    pub fn reject(&self, blob: &Digest) -> Result<(), crate::Error> {
        self.file_under(&rejected_key(), blob, REJECTED)
    }

    /// Whether a blob is missing here, and said to be in the shared cache.
    pub fn is_elsewhere(&self, digest: &Digest) -> bool {
        self.cache().is_some()
            && !self.has(digest)
            && !self.index.aliases(&[*digest], false).unwrap_or_default().is_empty()
    }

    /// Fetches, in few requests, those of `digests` that are elsewhere.
    pub fn prefetch<'d>(&self, digests: impl IntoIterator<Item = &'d Digest>) {
        if let Some(cache) = self.cache() {
            let distinct: FxHashSet<_> = digests.into_iter().copied().collect();
            let absent: Vec<_> = distinct.into_iter().filter(|digest| !self.has(digest)).collect();
            let aliases = self.index.aliases(&absent, false).unwrap_or_default();
            self.recall_manifests(cache, &aliases);
            self.download(aliases);
        }
    }

    fn download(&self, aliases: Vec<Alias>) {
        let Some(cache) = self.cache().filter(|_| !aliases.is_empty()) else { return };
        let possible = aliases.iter().filter(|alias| alias.1.size <= MEMORY_LIMIT);
        let wanted: FxHashMap<_, _> = possible.map(|&Alias(digest, name)| (name, digest)).collect();
        let arrived = Mutex::new(Vec::new());
        let take = |name: &Name, bytes: Vec<u8>| {
            if !wanted.contains_key(name) && !self.is_elsewhere(&Digest::of(&bytes)) {
                return Ok(());
            }
            let digest =
                self.put(&bytes).map_err(|error| format!("its files cannot be stored here: {error}"))?;
            arrived.lock().push(Alias(digest, *name));
            if wanted.get(name).is_none_or(|expected| *expected == digest) {
                Ok(())
            } else {
                Err(format!("it has other bytes for the blob {}", name.hex()).into())
            }
        };
        let ended =
            cache.server.ask(|backend| backend.download(&Vec::from_iter(wanted.keys().copied()), &take));
        // What did not come has been evicted, and is not asked for again.
        let lost: Vec<_> = aliases
            .iter()
            .map(|alias| alias.0)
            .filter(|digest| ended.is_some() && !self.has(digest))
            .collect();
        let _ = self
            .index
            .forget_descriptions(&lost)
            .and_then(|()| self.index.learn(&arrived.into_inner(), true));
    }
}

fn manifests_key() -> Digest {
    KeyHasher::new("manifests").finish()
}

fn rejected_key() -> Digest {
    KeyHasher::new("rejected").finish()
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::path::{Path, PathBuf};

    use super::*;
    use crate::remote::{Access, PublicKey};

    /// Fetches the one offer under the key that ends each of `entries`, and returns the blobs that those need.
    fn fetch_all(url: &str, trusted: Vec<PublicKey>, entries: &[PathBuf]) -> Vec<Vec<u8>> {
        let directory = tempfile::tempdir().unwrap();
        let mut store = Store::open(directory.path()).unwrap();
        let server = Server::new(url.as_ref(), Access::default(), Arc::default()).unwrap();
        store.attach(Arc::new(server), Trust { trusted, signing: None });
        let mut parts = Vec::new();
        for entry in entries {
            let path = entry.to_string_lossy().replace('/', "");
            let key = Digest::from(*blake3::Hash::from_hex(&path[path.len() - 64..]).unwrap().as_bytes());
            let [offer] = &store.offers(&key)[..] else { panic!("{path} has no trusted offer") };
            assert!(store.inspect(offer).is_some() && store.adopt(offer, 1).is_some());
            let manifest: Manifest =
                serde_cbor_2::from_slice(&store.get(&offer.manifest.0).unwrap()).unwrap();
            parts.extend(manifest.parts.iter().map(|part| store.get(&part.0).unwrap()));
        }
        parts
    }

    fn files_in(directory: &Path) -> impl Iterator<Item = PathBuf> {
        walkdir::WalkDir::new(directory)
            .into_iter()
            .map(|entry| entry.unwrap().into_path())
            .filter(|path| path.is_file())
    }

    #[test]
    fn all_that_the_first_release_shared_is_trusted_and_fetched() {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/format-1");
        let trusted = vec![PublicKey::parse(&std::fs::read(fixture.join("shared.pub")).unwrap()).unwrap()];
        let entries = Vec::from_iter(files_in(&fixture.join("shared/kbh-1/ac")));
        assert_eq!(entries.len(), 7);
        let parts = fetch_all(&format!("file://{}/shared", fixture.display()), trusted, &entries);
        assert!(parts.contains(&b"kernel\n".to_vec()));
    }

    #[test]
    fn all_that_the_second_release_put_on_a_web_server_is_fetched() {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/format-2/web");
        let entries =
            Vec::from_iter(files_in(&fixture).filter(|path| path.to_string_lossy().contains("kbh-1-entry-")));
        assert_eq!(entries.len(), 7);
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let request = Vec::from_iter(
                    BufReader::new(&client).lines().map_while(Result::ok).take_while(|line| !line.is_empty()),
                );
                let name = request.first().and_then(|line| line.split([' ', '/']).nth(2)).unwrap_or_default();
                let (status, body) =
                    std::fs::read(fixture.join(name)).map_or((404, Vec::new()), |body| (200, body));
                let head = format!(
                    "HTTP/1.1 {status} -\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
                    body.len()
                );
                let _ = client.write_all(&[head.as_bytes(), &body].concat());
            }
        });
        assert!(fetch_all(&url, Vec::new(), &entries).contains(&b"kept\n".to_vec()));
    }
}
