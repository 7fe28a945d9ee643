//! `kbh toolchain`: fetches a pinned toolchain by itself, and packs the files of a toolchain that a kernel has needed.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::{self};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use kbh_rules::{kbuild, make};
use kbh_store::toolchains::PATH_FILE;
use kbh_store::{Digest, Replacement};
use serde::Serialize;
use tar::EntryType;

use crate::build::kernel::{self, Kernel};
use crate::build::{self, Build};
use crate::commands::install;
use crate::commands::release::archive::plain_header;
use crate::commands::release::provenance::sha256;
use crate::model::error::{Error, MakeOutcome, Result, open_store};
use crate::model::fact::{Fact, Node, Observation};
use crate::model::graph::Head;
use crate::model::path::{self, ViewPath};
use crate::model::report::Reporter;
use crate::objtree::ledger::{self, Ledger};
use crate::session::Session;
use crate::settings::invocation::Invocation;
use crate::settings::toolchain;

pub use kbh_store::toolchains::Pin;

/// What `kbh toolchain pack` has written.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Packed {
    pub files: usize,
    pub bytes: usize,
    pub sha256: String,
}

/// Makes sure that the store in the directory `store` has the toolchain of `pin`, and returns the pin with its digest.
pub fn fetch(store: &Path, pin: &Pin, reporter: &dyn Reporter) -> Result<Pin> {
    toolchain::fetch(&open_store(store)?, pin, reporter, &|| true)
}

/// Does all of [`Invocation::pack_toolchain`].
pub(crate) fn pack(
    session: &Session,
    invocation: &Invocation,
    file: &Path,
    reporter: &dyn Reporter,
) -> Result<MakeOutcome<Packed>> {
    let refuse = |why, help| Error::input(format_args!("cannot pack into {}", file.display()), why, help);
    let is_compressed = match file.extension().and_then(OsStr::to_str) {
        _ if file.symlink_metadata().is_ok() => return Err(refuse("it exists", "name a new file")),
        Some("zst") => true,
        Some("tar") => false,
        _ => return Err(refuse("its name does not tell the format", "end it in .tar.zst or .tar")),
    };
    build::enter(session, &session.spec(invocation, reporter)?, reporter, |build| {
        let MakeOutcome::Succeeded(heads) = passes(build)? else { return Ok(MakeOutcome::Failed) };
        let (tar, files) = archive(build, &needed(build, &heads), file)?;
        let write = || {
            let bytes = if is_compressed { kbh_store::compress(&tar)? } else { tar };
            Replacement::with_bytes(file, &bytes, Some(0o644))?.place_if_absent()?;
            Ok::<_, io::Error>(Packed { files, bytes: bytes.len(), sha256: sha256(&bytes[..])? })
        };
        write().map(MakeOutcome::Succeeded).map_err(Error::writing(file))
    })
}

/// Returns the graphs of all that it takes to configure, build, install and release the object tree's kernel.
fn passes(build: &Build<'_>) -> Result<MakeOutcome<Vec<Head>>> {
    let (kernel, root) = (Kernel::current(build)?, build.spec().root());
    let mut graphs = Ledger::read(root)?.kernel.map(|run| run.earlier_graphs).unwrap_or_default();
    if kbuild::is_kbuild(build.spec().sources()) {
        build.reporter().hold_stdout();
        let MakeOutcome::Succeeded(named) =
            kernel.run_make(build, &["image_name".into()], &kernel.head.tree)?
        else {
            return Ok(MakeOutcome::Failed);
        };
        graphs.push(named.graph);
        if kernel.has_modules(build)? {
            let MakeOutcome::Succeeded((made, staged)) =
                install::stage_modules(build, &kernel, &Default::default())?
            else {
                return Ok(MakeOutcome::Failed);
            };
            let _ = std::fs::remove_dir_all(staged);
            graphs.push(made.graph);
        }
    }
    let heads = graphs
        .iter()
        .map(|graph| Head::load(build.store(), graph).ok_or_else(|| ledger::lacks_records(root)));
    Ok(MakeOutcome::Succeeded(heads.chain([Ok(kernel.head)]).collect::<Result<_>>()?))
}

/// Lists the paths of the root file system that the passes looked at, with the directories above them. A directory that was
/// listed keeps all its names, so that the archive gives the same keys as the toolchain that it was made from.
fn needed(build: &Build<'_>, heads: &[Head]) -> BTreeSet<ViewPath> {
    let (snapshot, mut paths) = (build.view().snapshot(), BTreeSet::new());
    let inputs = heads.iter().flat_map(|head| &head.inputs);
    for Observation(path, fact) in inputs.filter(|seen| build.spec().mounts.is_of_root(&seen.0)) {
        let known = snapshot.get(path);
        if matches!(fact, Fact::Listing(_)) {
            paths.extend(snapshot.names(&known).into_iter().flatten().map(|(name, _)| path.join(&name)));
        }
        // A lookup that fails inside a directory depends on that directory too.
        let directories = std::iter::successors(Some(&path[..]), |path| Some(path::split(path)?.0));
        paths.extend(directories.filter(|path| !path.is_empty()).map(ViewPath::new));
    }
    paths
}

/// Returns a tar archive of those of `paths` that exist, without times or owners, and how many files it has.
fn archive(build: &Build<'_>, paths: &BTreeSet<ViewPath>, file: &Path) -> Result<(Vec<u8>, usize)> {
    let (snapshot, mut builder, mut files) = (build.view().snapshot(), tar::Builder::new(Vec::new()), 0);
    for path in paths {
        let (known, name) = (snapshot.get(path), OsStr::from_bytes(&path[1..]));
        let mut header =
            plain_header(known.attributes().map_or(0o755, |attributes| attributes.mode & 0o755), 0);
        let appended = match &known.node {
            Node::Folder => {
                header.set_entry_type(EntryType::Directory);
                builder.append_data(&mut header, name, io::empty())
            }
            Node::Link(target) => {
                header.set_entry_type(EntryType::Symlink);
                builder.append_link(&mut header, name, OsStr::from_bytes(target))
            }
            Node::File { .. } => {
                let Some(content) = snapshot.read(&known, u64::MAX) else { continue };
                if snapshot.digest(&known) != Some(Digest::of(&content)) {
                    return Err(kernel::has_changed(build, path));
                }
                files += 1;
                header.set_size(content.len() as u64);
                builder.append_data(&mut header, name, &content[..])
            }
            Node::Absent | Node::Opaque | Node::BeyondLink => continue,
        };
        appended.map_err(Error::writing(file))?;
    }
    let own_path = &build.spec().mounts.toolchain_path;
    if own_path.directories().next().is_some() {
        let text = own_path.around(make::PATH).join(":");
        let mut header = plain_header(0o644, text.len() as _);
        builder.append_data(&mut header, PATH_FILE, text.as_bytes()).map_err(Error::writing(file))?;
    }
    Ok((builder.into_inner().map_err(Error::writing(file))?, files))
}
