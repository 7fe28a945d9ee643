//! The patches of a series, which are applied one at a time so that the tree after each can be built.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use crate::input::{compressed, limits};
use crate::tree::patch;
use crate::tree::patch::queue::{self, Directory, Queued};
use crate::{Base, Merged, Problem};

pub use crate::tree::patch::queue::{is_named_as_patch, is_patch};

/// A file of a series, or one mail in such a file.
pub struct Patch {
    queued: Queued,
    pub text: Vec<u8>,
}

/// Reads the file `path`, or the patches of the directory `path` in their order.
pub fn read(path: &Path) -> Result<Vec<Patch>, Problem> {
    let lone = || Ok(Directory::Queue(vec![Queued { file: path.into(), ..Queued::default() }]));
    let Directory::Queue(files) = if path.is_dir() { queue::examine(path) } else { lone() }? else {
        return Err(Problem::new(
            format_args!("{} is not a directory of patches", path.display()),
            "it holds none, or it holds other files too",
            "name the patches themselves, or list them in a file named series",
        ));
    };
    let read = |queued: Queued| Ok(Patch { text: compressed::read(&queued.file, limits::PATCH)?, queued });
    files.into_iter().map(read).collect()
}

impl Patch {
    pub fn file(&self) -> &Path {
        &self.queued.file
    }

    /// Says whether the text holds a mail, be it after some other lines. No line of a hunk begins like a header.
    pub fn is_mail(&self) -> bool {
        self.text
            .lines()
            .any(|line| line.get(..8).is_some_and(|start| start.eq_ignore_ascii_case(b"Subject:")))
    }

    /// Returns the patch that one mail of this file has, given its decoded `text`. A cover letter or a reply has none.
    pub fn part(&self, text: Vec<u8>) -> Self {
        Self { queued: Queued { may_be_empty: true, ..self.queued.clone() }, text }
    }

    /// Returns the base that this patch makes of `base`, with the paths that it touches.
    pub fn apply(&self, base: &Base, fuzz: usize) -> Result<(Base, Vec<PathBuf>), Problem> {
        let mut merged = Merged::of_base(base.clone());
        patch::apply_text(&mut merged, &self.queued, &self.text, fuzz)?;
        let touched = merged.history().map(|(path, _)| path.to_owned()).collect();
        Ok((Base { tree: merged.tree, ..merged.base }, touched))
    }
}
