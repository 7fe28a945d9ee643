//! `--rev`: makes the tree of a git commit the base of a build, with no checkout.

use std::path::Path;

use bstr::ByteSlice;
use kbh_rules::{Base, Merged, Node};
use kbh_store::Store;
use kbh_store::revisions::{self, Change, Objects};

use crate::disk::digests::Digests;
use crate::disk::git::Repository;
use crate::model::error::{Error, Result, open_store};
use crate::model::report::{Reporter, Unheard};
use crate::settings::canonical;
use crate::settings::invocation::Invocation;
use crate::settings::source_tree::BuiltSourceTree;

/// The attributes with which git would give a checkout other bytes than the commit has.
const CONVERSIONS: [&str; 4] = ["eol=crlf", "ident", "filter=", "working-tree-encoding="];

/// What it takes to put a commit's tree in the store.
pub(crate) struct Exporter<'a> {
    pub(crate) store: &'a Store,
    pub(crate) reporter: &'a dyn Reporter,
    pub(crate) goes_on: &'a (dyn Fn() -> bool + Sync),
}

struct Export<'a>(&'a Exporter<'a>, &'a Repository, &'a str);

impl Objects for Export<'_> {
    fn read(&self, id: &str) -> std::result::Result<Vec<u8>, revisions::Error> {
        self.1.object(id).map_err(revisions::Error::Unreadable)
    }

    fn goes_on(&self) -> bool {
        (self.0.goes_on)()
    }

    fn announce_wait(&self, process: Option<u32>) {
        super::toolchain::warn_of_wait(self.0.reporter, process, "writing a commit");
    }

    fn announce_anchor(&self, paths: usize) {
        let commit = self.2;
        self.0.reporter.note(&format!("writing the {paths} paths of {commit:.12} into the store; commits near it will need only their changes"));
    }
}

impl Exporter<'_> {
    /// Returns the base tree of `invocation`: the commit that they name, or else their source directory.
    pub(crate) fn base_of(&self, invocation: &Invocation) -> Result<Base> {
        let Some(revision) = &invocation.revision else { return Ok(Base::of_folder(&invocation.source)?) };
        let repository = Repository::around(&invocation.source)?;
        self.base_at(&repository, &repository.commit(revision)?)
    }

    /// Returns the tree of the commit with the id `commit`.
    pub(crate) fn base_at(&self, repository: &Repository, commit: &str) -> Result<Base> {
        let tree = repository.tree(commit)?;
        // If this fails, the first file that is missing tells why.
        repository.fill_in(&tree);
        let found = self.store.revision(&tree, &Export(self, repository, commit));
        let revision = found.map_err(|error| match error {
            // The terminal's signal ends git too.
            _ if !(self.goes_on)() => Error::Interrupted,
            revisions::Error::Writing(error) => Error::writing(self.store.path())(error),
            _ => {
                let what = format_args!("cannot read commit {commit:.12} in {}", repository.source.display());
                Error::input(what, error, "check the repository with `git fsck`")
            }
        })?;
        let node = |change| match change {
            Change::Removed => Node::Hidden,
            Change::Folder => Node::Folder,
            Change::Link(target) => Node::Link(target),
            Change::File(host) => Node::Copy(host),
        };
        let changes = revision.changes.into_iter().map(|(path, change)| (path, node(change)));
        let mut base = Base::in_place_of(repository.source.clone(), revision.anchor, changes);
        if base.text(Path::new(".gitmodules")).is_some_and(|text| text.contains_str("[submodule")) {
            base.warn(
                "the submodules of a git revision are empty directories; lay their files over it with --shadow"
                    .into(),
            );
        }
        for path in &revision.attributes {
            if let Some(attribute) = base.text(path).as_deref().and_then(conversion_in) {
                base.warn(format!("{} has the attribute {attribute}, but a git revision's files are taken as they were committed", path.display()));
            }
        }
        Ok(base)
    }
}

fn conversion_in(attributes: &[u8]) -> Option<String> {
    let mut given =
        attributes.lines().filter(|line| !line.starts_with(b"#")).flat_map(|line| line.fields().skip(1));
    let converts = |word: &&[u8]| CONVERSIONS.iter().any(|known| word.starts_with_str(known));
    given.find(converts).map(|word| word.to_str_lossy().into_owned())
}

impl Invocation {
    /// Returns the merged source tree. The object tree and `store` are left out if they lie in it, and so is all
    /// that `kbh make` has built in the base tree itself. The files of a git revision are put in `store`.
    pub fn sources(&self, store: &Path) -> Result<Merged> {
        let base = match self.revision {
            Some(_) => Exporter { store: &open_store(store)?, reporter: &Unheard, goes_on: &|| true }
                .base_of(self)?,
            None => Base::of_folder(&self.source)?,
        };
        let (source, out) = (canonical(&self.source), canonical(&self.out));
        let built = BuiltSourceTree::find(&source, &out, store, &Digests::of_object_tree(&out))?;
        self.sources_over(base, built.as_ref(), store)
    }

    /// Puts the commit's id in the place of a revision such as `HEAD`, so that later commands go on from the same commit.
    pub fn pin_revision(&mut self) -> Result<()> {
        let Some(revision) = &self.revision else { return Ok(()) };
        self.revision = Some(Repository::around(&self.source)?.commit(revision)?.into());
        Ok(())
    }
}
