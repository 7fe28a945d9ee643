//! Notices, through inotify, that a file has been saved, added or removed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use kbh_engine::{Error, Observed, Problem, kbuild};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

pub(super) struct Saves {
    inotify: OwnedFd,
    /// The watched directories, by their watch descriptors.
    directories: HashMap<i32, PathBuf>,
    /// The files and the trees whose changes count. All paths here are canonical.
    watched: Vec<PathBuf>,
    /// What lies in those trees and is written by the build.
    ignored: Vec<PathBuf>,
    /// The source trees that are built without `O=`. Only their notes tell an output from a source.
    built_in: Vec<PathBuf>,
    /// What the last build has observed outside those trees, or in a part of them that is passed over.
    observed: BTreeSet<PathBuf>,
    /// The directories among those whose entries count too.
    listed: HashSet<PathBuf>,
}

impl Saves {
    pub(super) fn new(watched: Vec<PathBuf>, ignored: Vec<PathBuf>, built_in: Vec<PathBuf>) -> Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).map_err(cannot_watch)?;
        let (directories, observed, listed) = (HashMap::new(), BTreeSet::new(), HashSet::new());
        let mut saves = Self { inotify, directories, watched, ignored, built_in, observed, listed };
        saves.add_all().map(|()| saves)
    }

    /// Watches what some builds have `observed` too. Says whether any of that has changed since `start`, when it was not
    /// being watched yet.
    pub(super) fn follow(&mut self, observed: Vec<Observed>, start: SystemTime) -> Result<bool> {
        let former = std::mem::take(&mut self.observed);
        self.listed = observed
            .iter()
            .flat_map(|one| &one.listed)
            .filter(|path| !self.is_in_tree(path))
            .cloned()
            .collect();
        let files = observed.into_iter().flat_map(|one| one.files).filter(|path| !self.is_in_tree(path));
        self.observed = files.chain(self.listed.iter().cloned()).collect();
        self.add_ways()?;
        let is_newer = |path: &PathBuf| {
            let changed =
                |meta: std::fs::Metadata| Duration::new(meta.ctime() as u64, meta.ctime_nsec() as u32);
            let meta = path.metadata().ok().filter(|meta| !meta.is_dir() || self.listed.contains(path));
            meta.is_some_and(|meta| SystemTime::UNIX_EPOCH + changed(meta) >= start)
        };
        Ok(self.observed.difference(&former).any(is_newer))
    }

    fn add_all(&mut self) -> Result<()> {
        self.add_ways()?;
        self.watched.clone().iter().try_for_each(|top| self.add_tree(top))
    }

    /// Watches the directories on the way to each path. Many editors save by putting another file in its place, and git
    /// removes whole directories and makes them again. Only the directory above is told of that.
    fn add_ways(&mut self) -> Result<()> {
        let above = self.watched.iter().chain(&self.observed).flat_map(|path| path.ancestors().skip(1));
        let directories =
            BTreeSet::from_iter(above.chain(self.listed.iter().map(PathBuf::as_path)).map(Path::to_owned));
        directories.iter().try_for_each(|directory| self.add_directory(directory))
    }

    /// Says whether `path` lies in a part of a given tree that is watched as a whole.
    fn is_in_tree(&self, path: &Path) -> bool {
        let is_plain = |rest: &Path| {
            rest.parent().is_none_or(|above| above.iter().all(|name| !name.as_bytes().starts_with(b".")))
        };
        self.watched.iter().any(|top| path.strip_prefix(top).is_ok_and(is_plain)) && !self.is_ignored(path)
    }

    /// Says whether `path` is on the way to something that is watched.
    fn is_above_watched(&self, path: &Path) -> bool {
        let next = self.observed.range(path.to_owned()..).next();
        self.watched.iter().chain(next).any(|watched| watched.starts_with(path))
    }

    fn add_tree(&mut self, top: &Path) -> Result<()> {
        let is_source = |directory: &Path| {
            let is_hidden = directory.file_name().is_some_and(|name| name.as_bytes().starts_with(b"."));
            self.watched.iter().any(|given| given == directory)
                || !(is_hidden || self.is_ignored(directory) || directory.join(kbuild::STATE_FOLDER).exists())
        };
        let entries = walkdir::WalkDir::new(top).into_iter();
        let entries = entries.filter_entry(|entry| entry.file_type().is_dir() && is_source(entry.path()));
        Vec::from_iter(entries.flatten())
            .iter()
            .try_for_each(|directory| self.add_directory(directory.path()))
    }

    fn add_directory(&mut self, directory: &Path) -> Result<()> {
        let changes = WatchFlags::CLOSE_WRITE
            | WatchFlags::ATTRIB
            | WatchFlags::MOVE
            | WatchFlags::CREATE
            | WatchFlags::DELETE;
        match inotify::add_watch(&self.inotify, directory, changes) {
            Ok(descriptor) => drop(self.directories.insert(descriptor, directory.into())),
            // The build says what it makes of a directory that is missing or cannot be read.
            Err(Errno::NOENT | Errno::NOTDIR | Errno::ACCESS) => {}
            Err(error) => return Err(cannot_watch(error).into()),
        }
        Ok(())
    }

    fn is_ignored(&self, path: &Path) -> bool {
        self.ignored.iter().any(|ignored| path.starts_with(ignored) && !self.is_watched_within(path, ignored))
    }

    /// Says whether `path` is watched because of something that lies in `directory`, as `.config` does in the object tree.
    fn is_watched_within(&self, path: &Path, directory: &Path) -> bool {
        self.watched.iter().any(|watched| path.starts_with(watched) && watched.starts_with(directory))
    }

    /// Takes the events that have arrived, without waiting. Returns whether one of them is a save.
    pub(super) fn take(&mut self) -> Result<bool> {
        let (mut buffer, mut events) = ([MaybeUninit::uninit(); 1 << 14], Vec::new());
        let (mut reader, mut has_overflowed) = (inotify::Reader::new(&self.inotify, &mut buffer), false);
        loop {
            let event = match reader.next() {
                Ok(event) => event,
                Err(Errno::AGAIN) => break,
                Err(error) => return Err(io::Error::from(error).into()),
            };
            has_overflowed |= event.events().contains(ReadFlags::QUEUE_OVERFLOW);
            let name = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()));
            let path =
                self.directories.get(&event.wd()).zip(name).map(|(directory, name)| directory.join(name));
            events.extend(path.map(|path| (path, event.events())));
        }
        events.retain(|(path, flags)| {
            !flags.contains(ReadFlags::ISDIR | ReadFlags::ATTRIB) && !is_editors_own(path)
        });
        let is_new_way = |(path, flags): &(PathBuf, ReadFlags)| {
            flags.contains(ReadFlags::ISDIR) && self.is_above_watched(path)
        };
        if has_overflowed || events.iter().any(is_new_way) {
            self.add_all()?;
        }
        events.retain(|(path, _)| {
            let is_listed = path.parent().is_some_and(|above| self.listed.contains(above));
            // The build itself makes the object tree, which is on the way to `.config`.
            let is_made_by_build = self.ignored.iter().any(|ignored| ignored.starts_with(path));
            !is_made_by_build && (self.is_in_tree(path) || is_listed || self.is_above_watched(path))
        });
        for (directory, _) in events.iter().filter(|(_, flags)| flags.contains(ReadFlags::ISDIR)) {
            if self.is_in_tree(directory) {
                self.add_tree(directory)?;
            }
        }
        let mut paths = Vec::from_iter(events.into_iter().map(|(path, _)| path));
        for tree in self.built_in.iter() {
            if !paths.is_empty() {
                kbh_engine::retain_users_paths(tree, &mut paths)?;
            }
        }
        Ok(has_overflowed || !paths.is_empty())
    }
}

impl AsFd for Saves {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inotify.as_fd()
    }
}

/// Recognizes the swap, lock and backup files of Vim and Emacs, which they write while a file is only being edited.
fn is_editors_own(path: &Path) -> bool {
    match path.file_name().map_or(&[][..], OsStr::as_bytes) {
        [b'.', .., b'.', b's', b'w', _] | [b'.', b'#', ..] | [b'#', .., b'#'] | [.., b'~'] => true,
        // Vim makes a file of this name to find out whether it may write in the directory.
        name => name == b"4913",
    }
}

fn cannot_watch(error: Errno) -> Error {
    let help = "raise the sysctls fs.inotify.max_user_watches and fs.inotify.max_user_instances";
    Error::Machine(Problem::new("cannot watch the source directories", io::Error::from(error), help))
}
