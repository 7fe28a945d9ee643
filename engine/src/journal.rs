//! Who wrote what in `/obj`, and when, so that an action can tell whether it ran undisturbed.

use rustc_hash::FxHashMap;

use crate::path::ViewPath;

/// A running command: an action or a driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Writer(usize);

#[derive(Clone)]
pub(crate) struct Write {
    pub(crate) path: ViewPath,
    /// It only made an empty folder, which changes nothing below it.
    pub(crate) made_folder: bool,
    pub(crate) by: Option<Writer>,
}

#[derive(Default)]
pub(crate) struct Journal {
    /// Writes that are over, in order.
    past: Vec<Write>,
    /// For each running command, the length of `past` at its start and what it may be writing.
    running: FxHashMap<Writer, (usize, Vec<ViewPath>)>,
    writers: usize,
}

impl Journal {
    pub(crate) fn begin(&mut self) -> Writer {
        self.writers += 1;
        self.running.insert(Writer(self.writers), (self.past.len(), Vec::new()));
        Writer(self.writers)
    }

    /// From now until it ends, `writer` may change `path`.
    pub(crate) fn claim(&mut self, writer: Writer, path: ViewPath) {
        if let Some((_, paths)) = self.running.get_mut(&writer) {
            paths.push(path);
        }
    }

    pub(crate) fn wrote(&mut self, write: Write) {
        self.past.push(write);
    }

    /// Returns what others wrote while `writer` ran. The `drivers` above it are waiting for it, so
    /// their claims do not count.
    pub(crate) fn end(&mut self, writer: Writer, drivers: &[Writer]) -> Vec<Write> {
        let (start, own) = self.running.remove(&writer).unwrap_or_default();
        let claim = |by, path| Write { path, made_folder: false, by: Some(by) };
        let others = self.running.iter().filter(|(other, _)| !drivers.contains(other));
        let claims =
            others.flat_map(|(&other, (_, paths))| paths.iter().map(move |path| claim(other, path.clone())));
        let past = self.past.iter().skip(start).filter(|write| write.by != Some(writer)).cloned();
        let overlapping = past.chain(claims).collect();
        self.past.extend(own.into_iter().map(|path| claim(writer, path)));
        overlapping
    }
}
