//! How much of each file the stage's directory has, and how that is raised to what a command needs.
//!
//! Putting a file there costs time, so the stage puts as little as it may. A command must notice none of that.

use std::{fs, io};

use rustc_hash::FxHashMap;

use crate::disk::fingerprint::{Fingerprint, set_time};
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, File};
use crate::model::path::ViewPath;
use crate::view::stage::Stage;
use crate::view::stage::state::{Presence, StageState};

/// What a command is about to do with a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// It looks the path up.
    Name,
    /// It reads the entries of a directory.
    Listing,
    Content,
    /// It counts the file's links, as gzip does, or is about to change the file in place.
    Inode,
}

impl Stage<'_> {
    /// Notes which of `outputs` the user's object tree holds already, so that they need not be looked at when the pass ends.
    pub(crate) fn find_delivered<'o>(&self, outputs: impl Iterator<Item = (&'o ViewPath, &'o File)>) {
        let held = outputs.filter(|(path, file)| self.out.holds(path, file).is_some());
        *self.delivered.lock() = held.map(|(path, file)| (path.clone(), *file)).collect();
    }

    /// Removes the directory's own copies of those files, which would otherwise be the last thing that a build waits for. No
    /// command may run after this until the stage is reset.
    pub(crate) fn remove_delivered(&self) {
        let copies = {
            let (delivered, state) = (self.delivered.lock(), self.state.lock());
            let is_spare = |path: &&ViewPath| {
                state
                    .tree
                    .get(*path)
                    .and_then(Entry::file)
                    .is_some_and(|file| delivered.get(*path) == Some(file))
            };
            let own = state.files.iter().filter(|(_, presence)| matches!(presence, Presence::Own(_)));
            Vec::from_iter(own.map(|(path, _)| path).filter(is_spare).map(|path| self.host(path)))
        };
        // What is left goes when the stage is reset.
        copies.iter().for_each(|copy| drop(fs::remove_file(copy)));
    }

    pub(crate) fn take_delivered(&self) -> FxHashMap<ViewPath, File> {
        std::mem::take(&mut self.delivered.lock())
    }

    /// Makes the directory have as much of `path` as `need` asks for.
    pub(crate) fn raise(&self, path: &[u8], need: Need) -> Result<()> {
        self.expose(path, need == Need::Listing)?;
        match need {
            Need::Content if self.is_lazy() => self.download(path),
            Need::Inode => self.copy_if_borrowed(&mut self.state.lock(), path),
            Need::Name | Need::Listing | Need::Content => Ok(()),
        }
    }

    pub(crate) fn is_hollow(&self, path: &[u8]) -> bool {
        self.is_lazy() && matches!(self.state.lock().presence(path), Presence::Hollow(_))
    }

    /// Returns the files that are borrowed, each with its entry in the tree and the fingerprint that it had with its new link.
    pub(crate) fn borrowed(&self) -> FxHashMap<ViewPath, (Entry, Fingerprint)> {
        let state = self.state.lock();
        let describe = |(path, presence): (&ViewPath, &Presence)| {
            let Presence::Borrowed(print) = *presence else { return None };
            Some((path.clone(), (state.tree.get(path)?.clone(), print)))
        };
        state.files.iter().filter_map(describe).collect()
    }

    /// Says whether the stage may hold files that it shares with the user's object tree.
    pub(crate) fn may_borrow(&self) -> bool {
        self.out.may_lend()
    }

    /// Gives a hollow file its content. Its modification time stays the same.
    fn download(&self, path: &[u8]) -> Result<()> {
        let state = self.state.lock();
        let (Presence::Hollow(hollow), Some(&Entry::File(file))) =
            (state.presence(path), state.tree.get(path))
        else {
            return Ok(());
        };
        drop(state);
        let (whole, path) = (self.out.extract(self.store, &file)?, ViewPath::new(path));
        let (mut state, host) = (self.state.lock(), self.host(&path));
        // Another job may have downloaded or replaced the file meanwhile.
        if state.presence(&path) == Presence::Hollow(hollow)
            && state.tree.get(&path) == Some(&Entry::File(file))
        {
            let replace = || {
                fs::File::open(&whole)?.set_modified(host.metadata()?.modified()?)?;
                fs::rename(&whole, &host)?;
                host.symlink_metadata()
            };
            let print = Fingerprint::of(&replace().map_err(Error::writing(&host))?);
            state.files.insert(path, Presence::Own(print));
        }
        Ok(())
    }

    /// Gives a borrowed file an inode of its own, with the same content, mode and time.
    pub(super) fn copy_if_borrowed(&self, state: &mut StageState, path: &[u8]) -> Result<()> {
        let Presence::Borrowed(borrowed) = state.presence(path) else { return Ok(()) };
        let path = ViewPath::new(path);
        let (host, copy) = (self.host(&path), self.out.temporary());
        let replace = || -> io::Result<Fingerprint> {
            let meta = host.symlink_metadata()?;
            fs::copy(&host, &copy)?;
            fs::set_permissions(&copy, meta.permissions())?;
            set_time(&copy, Some(Fingerprint::of(&meta).modified))?;
            fs::rename(&copy, &host)?;
            // If the user has edited the file meanwhile, it must go on counting as changed.
            let is_intact = Fingerprint::of(&meta) == borrowed;
            Ok(if is_intact { Fingerprint::of(&host.symlink_metadata()?) } else { borrowed })
        };
        let print = replace().map_err(Error::writing(&host))?;
        state.files.insert(path, Presence::Own(print));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use kbh_store::Store;

    use super::*;
    use crate::disk::digests::Digests;
    use crate::disk::owned::{Content, Written};
    use crate::model::fact::{self, File, Tree};
    use crate::model::report::Unheard;
    use crate::objtree::ObjectTree;
    use crate::settings::secrets::Secrets;

    #[test]
    fn a_file_is_raised_no_further_than_a_command_needs() {
        let directory = tempfile::tempdir().unwrap();
        let (root, store) =
            (directory.path().join("out"), Store::open(&directory.path().join("store")).unwrap());
        let out =
            ObjectTree::open(&root, None, Digests::of_object_tree(&root), &|| Ok(()), &Unheard).unwrap();
        let digest = store.put(b"output").unwrap();
        let entry =
            Entry::File(File { digest, size: 6, mode: 0o600, privacy: Default::default(), time: None });
        let [lent, stored, unused] = ["lent", "lib/stored", "lib/unused"].map(ViewPath::in_objects);
        let mut tree = Tree::new();
        for path in [&lent, &stored, &unused] {
            fact::insert(&mut tree, path.clone(), entry.clone());
        }
        fs::rename(out.extract(&store, entry.file().unwrap()).unwrap(), root.join("lent")).unwrap();
        let written = Written { content: Content::File(digest), former: None, goal: None };
        out.files.owned.write().outputs.insert("lent".into(), written);

        let secrets = Secrets::default();
        let stage = Stage::new(&store, &out, &secrets);
        stage.reset_sparse(&tree, &[], vec![(stored.clone(), 1)], 0).unwrap();
        let presence = |path: &ViewPath| stage.state.lock().presence(path);
        let links = |path: &ViewPath| stage.host(path).metadata().map_or(0, |meta| meta.nlink());
        let times = [&lent, &stored].map(|path| stage.time(path));
        assert!(matches!(presence(&lent), Presence::Declared { .. }) && links(&lent) == 0);

        stage.raise(&lent, Need::Content).unwrap();
        assert!(matches!(presence(&lent), Presence::Borrowed(_)) && links(&lent) == 2);
        stage.raise(&lent, Need::Inode).unwrap();
        assert!(matches!(presence(&lent), Presence::Own(_)) && links(&lent) == 1);
        assert!(stage.intact(&lent).is_some());

        stage.raise(&stored, Need::Name).unwrap();
        assert!(matches!(presence(&stored), Presence::Own(_)) && links(&unused) == 0);
        stage.raise(&ViewPath::in_objects("lib"), Need::Listing).unwrap();
        assert_eq!(links(&unused), 1);
        assert!(times[0] < times[1] && times == [&lent, &stored].map(|path| stage.time(path)));

        stage.find_delivered(tree.iter().filter_map(|(path, entry)| Some((path, entry.file()?))));
        stage.remove_delivered();
        assert_eq!([&lent, &stored].map(links), [0, 1]);
        assert!(root.join("lent").exists());

        stage.claim(stage.begin().unwrap(), &stored, false).unwrap();
        assert!(presence(&stored) == Presence::Claimed && stage.intact(&stored).is_none());
    }
}
