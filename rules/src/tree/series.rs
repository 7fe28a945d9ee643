//! The patches of a series, which are applied one at a time so that the tree after each can be built.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use crate::input::{compressed, limits};
use crate::tree::patch;
use crate::tree::patch::mail::{self, Mail, Position, Purpose};
use crate::tree::patch::queue::{self, Queued};
use crate::{Base, Merged, Problem};

pub use crate::tree::patch::queue::{is_named_as_patch, is_patch};

/// A file of a series, or one mail in such a file.
pub struct Patch {
    pub(crate) queued: Queued,
    pub text: Vec<u8>,
    pub(crate) subject: Option<String>,
    pub(crate) position: Position,
}

/// Reads the file `path`, or the files of the directory `path` in their order.
pub fn read(path: &Path) -> Result<Vec<Patch>, Problem> {
    read_if_patches(path)?.ok_or_else(|| {
        Problem::new(
            format_args!("{} is not a directory of patches", path.display()),
            "it holds none, or it holds other files or directories too",
            "name the patches themselves, or list them in a file named series",
        )
    })
}

/// Like [`read`], but returns `None` for a shadow tree.
pub(crate) fn read_if_patches(path: &Path) -> Result<Option<Vec<Patch>>, Problem> {
    let lone = || Ok(Some(vec![Queued { file: path.into(), ..Queued::default() }]));
    let read = |queued: Queued| {
        let text = compressed::read(&queued.file, limits::PATCH)?;
        Ok(Patch { text, queued, subject: None, position: Position::After(0) })
    };
    let files = if path.is_dir() { queue::examine(path) } else { lone() }?;
    files.map(|files| files.into_iter().map(read).collect()).transpose()
}

/// Cuts `files` into their mails, and decodes those. A cover letter and a reply are passed over if their patches are there
/// too. `warnings` gets a line for each mail that is passed over with a diff, or that should have one.
pub fn mails(files: &[Patch], warnings: &mut Vec<String>) -> Result<Vec<Patch>, Problem> {
    let mut mailboxes = Vec::from_iter(files.iter().map(|file| mail::split(&file.text)));
    let has_diff = |mail: &Mail| mail.patch.as_deref().is_ok_and(patch::has_diff);
    let is_patch = |mail: &&Mail| mail.purpose == Purpose::Patch && has_diff(mail);
    let subjects: HashSet<_> =
        mailboxes.iter().flatten().filter(is_patch).map(|mail| mail.subject.clone()).collect();
    let mut patches = Vec::new();
    for (file, mails) in files.iter().zip(&mut mailboxes) {
        let has_patch = mails.iter().any(|mail| is_patch(&mail));
        let may_be_empty = file.queued.may_be_empty || has_patch;
        if file.queued.is_reversed {
            mails.reverse();
        }
        for mail in mails.drain(..) {
            let place = format!("{}:{}", file.file().display(), mail.position.line_in_file(1));
            let is_aside = match mail.purpose {
                Purpose::Patch => false,
                Purpose::CoverLetter => !subjects.is_empty(),
                Purpose::Reply => {
                    has_patch || subjects.contains(&mail.subject) || may_be_empty && !has_diff(&mail)
                }
            };
            if is_aside {
                // git puts that heading above the difference from the series' last version.
                let has_own_diff =
                    |text: &[u8]| patch::has_diff(text.split_str("\nInterdiff").next().unwrap_or_default());
                let what = if mail.purpose == Purpose::Reply { "a reply" } else { "a cover letter" };
                let warning = || format!("the diff near {place} is not applied, since that mail is {what}");
                warnings.extend(mail.patch.as_deref().is_ok_and(has_own_diff).then(warning));
                continue;
            }
            if let Some(subject) = mail.subject.as_ref().filter(|_| has_patch && !has_diff(&mail)) {
                warnings.push(format!("the mail {subject:?} at {place} has no diff"));
            }
            let text = mail.patch.map_err(|why| {
                Problem::new(
                    format_args!("cannot decode the mail at {place}"),
                    why,
                    "save it from the list again",
                )
            })?;
            let queued = Queued { may_be_empty, ..file.queued.clone() };
            patches.push(Patch { queued, text, subject: mail.subject, position: mail.position });
        }
    }
    Ok(patches)
}

impl Patch {
    pub fn file(&self) -> &Path {
        &self.queued.file
    }

    /// Returns the subject, if this is one of the [`mails`] and has one.
    pub fn subject(&self) -> Option<&str> {
        self.subject.as_deref()
    }

    /// Returns the base that this patch makes of `base`, with the paths that it touches.
    pub fn apply(&self, base: &Base, fuzz: usize) -> Result<(Base, Vec<PathBuf>), Problem> {
        let mut merged = Merged::of_base(base.clone());
        self.lay_over(&mut merged, fuzz)?;
        let touched = merged.history().map(|(path, _)| path.to_owned()).collect();
        Ok((Base { tree: merged.tree, ..merged.base }, touched))
    }

    pub(crate) fn lay_over(&self, merged: &mut Merged, fuzz: usize) -> Result<(), Problem> {
        patch::apply(merged, &self.queued, &self.text, self.position, fuzz).map_err(|mut problem| {
            problem.why.extend(self.subject.iter().map(|subject| format!("\n  the patch is {subject:?}")));
            problem
        })
    }
}
