//! Turns what a recorder has noted into the command's changes and observations, or takes its writes back.

use std::collections::BTreeMap;

use kbh_sandbox::Use;
use rustc_hash::FxHashMap;

use crate::model::error::Result;
use crate::model::fact::{self, Change, Depth, Entry, Fact, Node, Observation};
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::model::record::Reading;
use crate::trace::race::{self, Race, Undo};
use crate::trace::recorder::Recorder;
use crate::trace::seen::{Listing, Seen};
use crate::trace::taint::Taint;
use crate::view::journal::WriterId;
use crate::view::processor;
use crate::view::stage::Stage;

/// What a command did.
pub(crate) struct Trace {
    /// The observations, sorted by path.
    pub(crate) observations: Vec<Observation>,
    pub(crate) changes: Vec<Change>,
    /// The paths in `/obj` that the command opened. They are listed apart from the observations, because a
    /// driver may open a file that was absent at its start.
    pub(crate) opened: Vec<ViewPath>,
    /// The files that the preprocessor read, if the symbols that they name are all that the command can have
    /// learnt from `autoconf.h`.
    pub(crate) preprocessed: Option<FxHashMap<ViewPath, Reading>>,
    /// Why the observations may not explain the changes, if they may not.
    pub(crate) uncacheable: Option<String>,
    pub(crate) race: Option<Race>,
    /// It is present if the command used a path that another job wrote, and can be taken back.
    pub(crate) undo: Option<Undo>,
    pub(crate) taint: Taint,
}

impl Recorder<'_> {
    /// Puts what a driver has written so far into the stage's tree, for its actions to see. Returns the files
    /// that are new since the last call.
    pub(crate) fn publish(&mut self) -> Result<Vec<ViewPath>> {
        self.taint.settle();
        let changes = self.commit(|stage, path| stage.intact(path).is_none())?;
        Ok(fact::files(&changes).map(|(path, _)| path.clone()).collect())
    }

    /// Reads the written paths for which `is_due` is true into the store and the stage's tree, and returns them.
    fn commit(&mut self, is_due: impl Fn(&Stage<'_>, &ViewPath) -> bool) -> Result<Vec<Change>> {
        let stage = self.view.stage();
        if self.is_untraced {
            stage.unannounced_writes()?.iter().for_each(|path| self.write(path, Use::Write));
        }
        let due = self.written.iter().filter(|(path, _)| is_due(stage, path));
        let mut captured = stage.capture(due.map(|(path, &deep)| (path, deep)), self.retouched.iter())?;
        self.taint.mark(self.view, &mut captured.changes);
        stage.commit(self.writer, &captured);
        self.uncacheable = self.uncacheable.take().or(captured.incomplete);
        Ok(captured.changes)
    }

    /// Returns the changes of a command that has ended, and leaves the stage's tree as it is. Returns `None` if they may not be
    /// all that it did.
    pub(crate) fn preview(&self) -> Result<Option<Vec<Change>>> {
        let written = self.written.iter().map(|(path, &deep)| (path, deep));
        let captured = self.view.stage().capture(written, self.retouched.iter())?;
        let is_whole = captured.incomplete.is_none() && self.uncacheable.is_none();
        Ok(is_whole.then(|| self.changes(captured.changes)))
    }

    /// Undoes all that a stopped command has written, so that it can be run again from the start.
    pub(crate) fn abandon(mut self) -> Result<()> {
        let (stage, changes) = (self.view.stage(), self.commit(|_, _| true)?);
        stage.end(self.writer);
        stage.restore(&self.reversed(&changes))
    }

    /// Returns the changes that put back what the command found at the paths of `changes`.
    fn reversed(&self, changes: &[Change]) -> Vec<Change> {
        let found =
            |path| self.seen.get(path).filter(|seen| seen.existed()).and_then(|seen| seen.entry.clone());
        changes.iter().map(|(path, _)| (path.clone(), found(path))).collect()
    }

    /// Stores the outputs of an action for which `drivers` wait, and returns what it did.
    pub(crate) fn finish(mut self, drivers: &[WriterId]) -> Result<Trace> {
        let (stage, captured) = (self.view.stage(), self.commit_all()?);
        let (mut overlapping, mark) = (stage.end_with_overlap(self.writer, drivers), stage.mark());
        overlapping.retain(|write| write.by.is_none_or(|writer| !self.helpers.contains(&writer)));
        let trace = self.trace(&captured, Depth::Size);
        let race = race::find(stage, &self.seen, &self.written, &trace.observations, &overlapping);
        let is_worth_repeating = |race: &Race| match race {
            Race::Used(_) => true,
            // A directory is made only once, while files go on appearing.
            Race::Listed(path) => stage.node(path).0 == Node::Folder,
        };
        let can_undo = race.as_ref().is_some_and(is_worth_repeating)
            && self.retouched.is_empty()
            && race::can_undo(stage, &self.written, &overlapping);
        let undo = can_undo.then(|| Undo { changes: self.reversed(&captured), mark });
        Ok(Trace { race, undo, ..trace })
    }

    /// The same for a driver. A file that it did not read is observed no more closely than `limit`. No race is looked for,
    /// since a driver's own actions write all around it.
    pub(crate) fn finish_driver(mut self, limit: Depth) -> Result<Trace> {
        let captured = self.commit_all()?;
        self.view.stage().end(self.writer);
        Ok(self.trace(&captured, limit))
    }

    fn commit_all(&mut self) -> Result<Vec<Change>> {
        self.preparer.failure.take().map_or(Ok(()), Err)?;
        self.taint.settle();
        // A program may open a file for writing and only read it, as U-Boot's relocate-rela does.
        for (path, then) in std::mem::take(&mut self.opened_to_write) {
            if self.view.stage().intact(&path).is_some_and(|(_, now)| now == then) {
                self.written.remove(&path);
            }
        }
        self.commit(|_, _| true)
    }

    /// Returns all that is known of a command which has left the `captured` paths, apart from races.
    fn trace(&self, captured: &[Change], limit: Depth) -> Trace {
        let inputs = self.seen.iter().filter(|(path, _)| !path::within(path, OBJECTS));
        let observations = self
            .observations(limit, &Vec::from_iter(fact::files(captured).filter_map(|(_, file)| file.time)));
        let changed =
            self.view.snapshot().first_changed(inputs.map(|(path, seen)| (path, seen.listing.is_some())));
        let uncacheable =
            self.uncacheable.clone().or_else(|| Some(format!("{:?} changed during the build", changed?)));
        let (observations, uncacheable) = match observations {
            Some(observations) => (observations, uncacheable),
            None => (Vec::new(), uncacheable.or(Some("it used a path that could not be examined".into()))),
        };
        let opened =
            self.seen.iter().filter(|(path, seen)| seen.depth == Depth::Content && path.object().is_some());
        Trace {
            observations,
            changes: self.changes(captured.to_vec()),
            opened: opened.map(|(path, _)| path.clone()).collect(),
            preprocessed: (self.escape.is_narrowed() && self.only_preprocessed).then(|| self.readings()),
            uncacheable,
            race: None,
            undo: None,
            taint: self.taint,
        }
    }

    fn readings(&self) -> FxHashMap<ViewPath, Reading> {
        let reading = |path: &ViewPath, seen: &Seen| match seen.is_seen_whole || *path == self.header {
            true => Reading::Source,
            // The order in which two preprocessors have read their files is not known.
            false => Reading::Header { follows_config: self.preprocessors == 1 && !seen.precedes_config },
        };
        let read = self.seen.iter().filter(|(_, seen)| seen.is_preprocessed);
        read.map(|(path, seen)| (path.clone(), reading(path, seen))).collect()
    }

    /// Returns the command's changes. Scratch files that came and went are left out, and the directories of
    /// `mkdir -p` are added.
    fn changes(&self, captured: Vec<Change>) -> Vec<Change> {
        let mut changes = BTreeMap::from_iter(captured);
        changes.retain(|path, entry| entry.is_some() || self.seen.get(path).is_some_and(Seen::existed));
        for (path, seen) in &self.seen {
            if seen.ensured.is_some() && !self.written.contains_key(path) {
                changes.insert(path.clone(), Some(Entry::Folder));
            }
        }
        changes.into_iter().collect()
    }

    fn observations(&self, limit: Depth, output_times: &[i64]) -> Option<Vec<Observation>> {
        let mut observations = Vec::with_capacity(self.seen.len());
        for (path, seen) in &self.seen {
            let depth = if seen.depth == Depth::Content { Depth::Content } else { seen.depth.min(limit) };
            let digest = || {
                seen.file()
                    .map(|file| file.digest)
                    .or_else(|| self.view.snapshot().digest(&self.view.snapshot().get(path)))
            };
            let fact = match seen.ensured {
                Some(_) if !self.written.contains_key(path) => Fact::DirectoryOrAbsent,
                Some(true) => Fact::Absent,
                // The path was reached through a link that the command replaced. That link is observed
                // itself.
                _ if seen.node == Node::BeyondLink && self.relinked => continue,
                _ => seen.node.fact(depth, digest)?,
            };
            observations.push(Observation(path.clone(), fact));
            observations
                .extend(seen.attribute_facts(path, output_times).map(|fact| Observation(path.clone(), fact)));
            match seen.listing {
                Some(Listing::Read(digest)) => {
                    observations.push(Observation(path.clone(), Fact::Listing(digest)))
                }
                Some(Listing::Unreadable) => return None,
                None => {}
            }
        }
        if self.is_native {
            let path = ViewPath::new(processor::PATH.as_bytes());
            observations.push(Observation(path, Fact::Processor(processor::digest())));
        }
        observations.sort_by(|a, b| a.0.cmp(&b.0));
        Some(observations)
    }
}
