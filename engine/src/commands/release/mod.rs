//! `kbh release`: writes a kernel's files with their provenance, and gives the same bytes whoever builds
//! them.

pub(super) mod archive;
mod directory;
mod draws;
mod envelope;
pub(super) mod provenance;
pub(crate) mod rebuild;
mod report;
mod unread;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use bstr::ByteSlice;
use kbh_rules::{Assignment, Problem, Variables, goals, secrets};
use kbh_sandbox::Mount;
use kbh_store::remote::{PublicKey, SecretKey};
use kbh_store::{Digest, ResultOrigin};
use rayon::prelude::*;

use crate::build::kernel::{self, Kernel};
use crate::build::{self, Build};
use crate::commands::install;
use crate::commands::release::provenance::{Pinned, Provenance, sha256};
use crate::find;
use crate::model::error::{Error, MakeOutcome, Result};
use crate::model::fact::{Entry, Fact, Node, Observation};
use crate::model::graph::Head;
use crate::model::path::{self, CONFIG, OBJECTS, SOURCES, ViewPath};
use crate::model::privacy::Privacy;
use crate::model::report::Reporter;
use crate::objtree::ledger::{self, Ledger};
use crate::session::Session;
use crate::settings::canonical;
use crate::settings::invocation::Invocation;
use crate::settings::secrets::{Secrets, is_passphrase};
use crate::settings::toolchain::Toolchain;
use crate::trace::taint;

pub use crate::disk::commit::Commit;
pub use report::{Change, Report, Taken};

const MODULES: &str = "modules.tar";
const PROVENANCE: &str = "provenance.intoto.json";
const ENVELOPE: &str = "provenance.dsse.json";
const SUMS: &str = "SHA256SUMS";

/// What the caller knows of a release, beyond the build's settings.
#[derive(Default)]
#[non_exhaustive]
pub struct Attestation {
    /// The commit of the base tree, if that is a checkout.
    pub commit: Option<Commit>,
    /// The key that signs a new release.
    pub signing: Option<SecretKey>,
    /// The keys of which one must have signed a release that is verified. With none, it need not be signed.
    pub trusted: Vec<PublicKey>,
}

/// Does all of [`Invocation::release`].
pub(crate) fn release(
    session: &Session,
    invocation: &Invocation,
    variables: &Variables,
    directory: &Path,
    attestation: &Attestation,
    reporter: &dyn Reporter,
) -> Result<MakeOutcome<Vec<String>>> {
    check_free(directory)?;
    let (spec, directory) = (session.spec(invocation, reporter)?, canonical(directory));
    let parent = directory.parent().unwrap_or(&directory);
    build::enter(session, &spec, reporter, |build| {
        let kernel = Kernel::current(build)?;
        if let Some(named) = path::first_and_count(&find::private_files(&spec, &kernel.head.inputs)) {
            return Err(Error::input(
                format_args!("the kernel in {} cannot be released", spec.root().display()),
                format_args!("it was made from {named}, which nobody who rebuilds it would be shown"),
                "build it again with --input for those files, or for a directory that holds them",
            ));
        }
        // The draft is made in the object tree, because a new directory beside the sources might count as a
        // change to them.
        let draft = build.out().draft_directory()?;
        let MakeOutcome::Succeeded(mut provenance) = assemble(build, &kernel, variables, draft.path())?
        else {
            return Ok(MakeOutcome::Failed);
        };
        provenance.commit.clone_from(&attestation.commit);
        warn(&provenance, reporter);
        let (statement, mut sums) = (provenance.encode(), provenance.subjects);
        let signed = attestation.signing.as_ref().map(|key| (ENVELOPE, envelope::seal(&statement, key)));
        for (name, content) in [(PROVENANCE, statement)].into_iter().chain(signed) {
            let sum = fs::write(draft.path().join(name), &content).and_then(|()| sha256(&content[..]));
            sums.insert(name.into(), sum.map_err(Error::writing(&directory))?);
        }
        let list: String = sums.iter().map(|(name, sum)| format!("{sum}  {name}\n")).collect();
        let names: Vec<_> = sums.into_keys().chain([SUMS.into()]).collect();
        let write = || {
            fs::write(draft.path().join(SUMS), list)?;
            fs::create_dir_all(parent)?;
            publish(draft.path(), &names, &directory)
        };
        write().map_err(Error::writing(&directory))?;
        Ok(MakeOutcome::Succeeded(names))
    })
}

/// Tells the user what stands in the way of reproducing or trusting the release.
fn warn(provenance: &Provenance, reporter: &dyn Reporter) {
    draws::warn(&provenance.draws, reporter);
    if provenance.origin == ResultOrigin::UnsignedCache {
        reporter.warning(
            "this release rests on results from a shared cache whose signatures nobody checked, and its provenance says so; \
             build with --trusted-key, or with a new --store",
        );
    }
}

/// Removes and returns the variables that are for `modules_install` alone, and so no part of the kernel's build.
pub fn take_for_modules(variables: &mut Variables) -> Variables {
    variables.take(|assignment| goals::is_for_installing(&assignment.argument()) || is_passphrase(assignment))
}

/// Refuses a directory that holds anything.
pub fn check_free(directory: &Path) -> Result<()> {
    if directory.symlink_metadata().is_ok()
        && !fs::read_dir(directory).is_ok_and(|mut all| all.next().is_none())
    {
        let what = format_args!("cannot release into {}", directory.display());
        return Err(Error::input(what, "it exists, and is not an empty directory", "name a new one"));
    }
    Ok(())
}

/// Moves `names` in their order, so a release that has the last file is whole. After a failure, none is
/// left.
fn publish(from: &Path, names: &[String], to: &Path) -> std::io::Result<()> {
    fs::create_dir_all(to)?;
    let moved = names.iter().try_for_each(|name| {
        let (from, to) = (from.join(name), to.join(name));
        fs::set_permissions(&from, fs::Permissions::from_mode(0o644))?;
        fs::rename(&from, &to).or_else(|_| fs::copy(&from, &to).map(drop))
    });
    moved.inspect_err(|_| names.iter().for_each(|name| drop(fs::remove_file(to.join(name)))))
}

/// Writes the release's files into `directory`, except the provenance, which it returns.
fn assemble(
    build: &Build<'_>,
    kernel: &Kernel,
    variables: &Variables,
    directory: &Path,
) -> Result<MakeOutcome<Provenance>> {
    let spec = build.spec();
    let MakeOutcome::Succeeded(image) = kernel.image_name(build)? else { return Ok(MakeOutcome::Failed) };
    let originals = [&image[..], b"vmlinux", b"System.map", CONFIG.as_bytes()];
    let originals = originals.map(|name| ViewPath::new(&path::absolute(OBJECTS, name)));
    let MakeOutcome::Succeeded(draws) = draws::find(build, kernel)? else { return Ok(MakeOutcome::Failed) };
    let secrets = secrets_of(build, kernel, variables, &originals)?;
    let mut names = vec![MODULES.to_owned()];
    for path in &originals {
        let (name, host) =
            (provenance::escape(path::split(path).unwrap_or_default().1), build.out().host(path));
        kernel.file(build, path)?;
        let host = if name == CONFIG { spec.config_file.clone() } else { host };
        fs::copy(&host, directory.join(&name)).map_err(Error::writing(directory))?;
        refuse_secret(&secrets, &directory.join(&name), &name)?;
        names.push(name);
    }
    let (mut installed, mut staged) = (None, None);
    if kernel.has_modules(build)? {
        let MakeOutcome::Succeeded((made, modules)) = install::stage_modules(build, kernel, variables)?
        else {
            return Ok(MakeOutcome::Failed);
        };
        let head = Head::load(build.store(), &made.graph);
        (installed, staged) = (Some(head.ok_or_else(|| ledger::lacks_records(spec.root()))?), Some(modules));
    }
    let packed = archive::write(staged.as_deref(), &directory.join(MODULES), |file, name| {
        refuse_secret(&secrets, file, name)
    });
    staged.iter().for_each(|modules| drop(fs::remove_dir_all(modules)));
    packed?;

    let sum = |name: String| {
        let sum =
            fs::File::open(directory.join(&name)).and_then(sha256).map_err(Error::writing(directory))?;
        Ok((name, sum))
    };
    let public = |variables: &Variables| {
        variables.iter().filter(|assignment| !is_passphrase(assignment)).map(Assignment::argument).collect()
    };
    let saved = spec.saved_invocation.open(spec.root()).invocation;
    let mut tools = Vec::from_iter(saved.tools.iter().map(pinned));
    if tools.iter().all(Option::is_none) {
        tools.clear();
    }
    Ok(MakeOutcome::Succeeded(Provenance {
        subjects: names.into_par_iter().map(sum).collect::<Result<_>>()?,
        inputs: inputs(build, [&kernel.head].into_iter().chain(&installed))?,
        targets: spec.targets.iter().filter(|target| goals::builds_kernel(target)).cloned().collect(),
        variables: public(&spec.variables_for_make()),
        install_variables: public(variables),
        source_date_epoch: saved.source_date_epoch.as_ref().map(|text| text.as_bytes().into()),
        environment: spec.environment.clone(),
        secrets: spec
            .secrets
            .given
            .iter()
            .map(|(name, content)| (provenance::escape(name), certificate_sum(content)))
            .collect(),
        draws,
        commit: None,
        toolchain: saved.toolchain.as_ref().and_then(pinned),
        tools,
        origin: origin(build)?,
        version: env!("CARGO_PKG_VERSION").into(),
    }))
}

fn pinned(toolchain: &Toolchain) -> Option<Pinned> {
    let pin = toolchain.pin()?;
    Some(Pinned { address: pin.address(), sha256: pin.sha256()?.into() })
}

/// Returns the least trusted origin among the passes that made the kernel, and those that `build` has run since.
fn origin(build: &Build<'_>) -> Result<ResultOrigin> {
    let run = Ledger::read(build.spec().root())?.kernel;
    let graphs = run.iter().flat_map(|run| run.graph.iter().chain(&run.earlier_graphs));
    Ok(graphs.map(|graph| build.store().origin(graph)).fold(build.cache().origin(), Ord::max))
}

/// Returns the digest of the certificates beside a key. It tells two keys apart, and reveals nothing of
/// either.
fn certificate_sum(secret: &[u8]) -> Option<String> {
    Some(secrets::public_part(secret)).filter(|part| !part.is_empty()).and_then(|part| sha256(&part[..]).ok())
}

/// Collects the secrets that the build was given or generated. Random bytes that went straight into one of
/// the `released` files are part of the product, and do not count as a secret seed.
fn secrets_of(
    build: &Build<'_>,
    kernel: &Kernel,
    variables: &Variables,
    released: &[ViewPath],
) -> Result<Secrets> {
    let all = Secrets::default();
    for secrets in [&all, &build.spec().secrets] {
        secrets.learn_variables(variables);
    }
    all.learn_variables(&build.spec().variables);
    build.spec().secrets.given.iter().for_each(|(_, content)| all.learn(content));
    let read = kernel.head.inputs.iter().filter(|seen| matches!(seen.1, Fact::Content(..)));
    read.filter_map(|seen| taint::key_in(build.view(), &seen.0)).for_each(|key| all.learn(&key));
    for (path, file) in kernel.head.tree.iter().filter_map(|(path, entry)| Some((path, Entry::file(entry)?)))
    {
        let may_be_key = file.privacy == Privacy::Unknown && secrets::may_be_key_file(path);
        if (may_be_key || file.privacy == Privacy::Secret) && file.size <= kbh_rules::limits::SECRET {
            let host = build.out().host(path);
            let content = fs::read(&host).map_err(|error| Problem::unreadable(&host, error))?;
            if secrets::has_private_key(&content) || !(may_be_key || released.contains(path)) {
                all.learn(&content);
            }
        }
    }
    Ok(all)
}

fn refuse_secret(secrets: &Secrets, file: &Path, name: &str) -> Result<()> {
    if fs::File::open(file)
        .and_then(|content| secrets.is_in(content))
        .map_err(|error| Problem::unreadable(file, error))?
    {
        return Err(Error::input(
            format_args!("{name} cannot be released"),
            "it holds a copy of a secret: a key or seed that the build was given, or made",
            "find the recipe that copies it with `kbh query deps`, and change that",
        ));
    }
    Ok(())
}

/// Returns the SHA-256 of each source and toolchain file that the passes of `heads` read, by its path in
/// the view.
fn inputs<'h>(build: &Build<'_>, heads: impl Iterator<Item = &'h Head>) -> Result<BTreeMap<String, String>> {
    // The files that kbh itself provides are left out: the secrets, and what it puts in `/etc`.
    let is_made_up = |path: &ViewPath| {
        !path::within(path, SOURCES)
            && matches!(build.spec().mounts.by_path.get(path), Some(Mount::File { .. }))
    };
    let read = heads.flat_map(|head| &head.inputs).filter_map(|Observation(path, fact)| match fact {
        Fact::Content(digest, _) if !is_made_up(path) => Some((path, digest)),
        _ => None,
    });
    let sum = |(path, digest): (&ViewPath, &Digest)| {
        let content = content_of(build, path).filter(|content| Digest::of(content) == *digest);
        let sum = content.and_then(|content| sha256(&content[..]).ok());
        Ok((provenance::escape(path.as_bytes()), sum.ok_or_else(|| kernel::has_changed(build, path))?))
    };
    BTreeMap::from_iter(read).into_par_iter().map(sum).collect()
}

fn content_of(build: &Build<'_>, path: &[u8]) -> Option<Vec<u8>> {
    let snapshot = build.view().snapshot();
    let known = snapshot.get(path);
    matches!(known.node, Node::File { .. }).then(|| snapshot.read(&known, u64::MAX))?
}
