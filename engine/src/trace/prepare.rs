//! Gets the stage's directory ready for an access that a running command is about to make.
//!
//! The stage puts a file in its directory only when one is wanted, and may borrow it as a hard link. The command must notice neither.

use crate::model::error::Error;
use crate::model::fact::Node;
use crate::model::path::{self, OBJECTS, PathStep, ViewPath};
use crate::view::View;
use crate::view::journal::WriterId;
use crate::view::stage::presence::Need;

/// Prepares the stage for one command. The command cannot be told of an error, so the first one is kept for its end.
pub(crate) struct Preparer<'a> {
    view: &'a View<'a>,
    /// The error of a file that the command wanted and that could not be fetched. Nothing that the command
    /// does then counts.
    pub(crate) failure: Option<Error>,
}

impl<'a> Preparer<'a> {
    pub(super) fn new(view: &'a View<'a>) -> Self {
        Self { view, failure: None }
    }

    /// Makes sure that the stage's directory has as much of `path` as the command needs.
    pub(super) fn raise(&mut self, path: &[u8], need: Need) {
        if path::within(path, OBJECTS) {
            self.check(self.view.stage().raise(path, need));
        }
    }

    /// Counts a lookup that has waited because it found nothing, and says whether the next one must wait too.
    pub(crate) fn count_miss(&self) -> bool {
        self.view.stage().count_miss();
        self.view.stage().is_sparse()
    }

    /// Makes sure that the program at `path` is in the stage's directory, with the links that lead to it.
    pub(crate) fn expose_program(&mut self, path: &[u8]) {
        if self.view.stage().is_sparse() {
            path::resolve(path, true, |step| {
                let PathStep::Enter(path) = step else { return None };
                self.raise(path, Need::Name);
                self.view.link(path)
            });
        }
    }

    /// Gives `path` as many links as it would have under make. A directory's count tells how many subdirectories it has.
    pub(super) fn correct_link_count(&mut self, path: &[u8]) {
        self.raise(path, if self.view.node(path) == Node::Folder { Need::Listing } else { Need::Inode });
    }

    /// Gives each file in `directory` an inode of its own. An archiver opens a directory as it does a file, and fails if that
    /// changes while it reads, as it would if a borrowed file were replaced only when its turn comes.
    pub(super) fn settle_directory(&mut self, directory: &[u8]) {
        self.raise(directory, Need::Listing);
        self.view.stage().files_in(directory).iter().for_each(|file| self.raise(file, Need::Inode));
    }

    /// Lets `writer` change `path`. A file that it changes `in_place` becomes a copy of its own.
    pub(super) fn claim(&mut self, writer: WriterId, path: &ViewPath, in_place: bool) {
        self.check(self.view.stage().claim(writer, path, in_place));
    }

    /// Lets the command write anywhere in `/obj` without notice.
    pub(super) fn admit_untraced_writer(&mut self) {
        self.check(self.view.stage().admit_untraced_writer());
    }

    fn check<T>(&mut self, result: Result<T, Error>) {
        self.failure = self.failure.take().or(result.err());
    }
}
