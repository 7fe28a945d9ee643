//! Lists the user's files that the last build has observed, for `kbh watch`.

use std::path::PathBuf;

use kbh_sandbox::Mount;

use crate::model::error::Result;
use crate::model::fact::{Fact, Observation};
use crate::model::graph::Head;
use crate::model::mark::Mark;
use crate::model::path::{self, SOURCES};
use crate::model::report::Unheard;
use crate::objtree::ledger::Builds;
use crate::session::Session;
use crate::settings::invocation::Invocation;

/// The host paths on which a build has depended, apart from those of the system's toolchain.
#[derive(Default)]
#[non_exhaustive]
pub struct Observed {
    /// Some of these were looked for in vain.
    pub files: Vec<PathBuf>,
    /// The directories whose entries were listed, or all copied.
    pub listed: Vec<PathBuf>,
}

/// Does all of [`Invocation::observed`].
pub(crate) fn observed(session: &Session, invocation: &Invocation) -> Result<Observed> {
    let Some(last) = Builds::find(&invocation.out).last else { return Ok(Observed::default()) };
    let found = last.saved_invocation.found.clone();
    let spec = session.spec_with(&Invocation { found, ..invocation.clone() }, &Unheard)?;
    let mut observed = Observed::default();
    let heads =
        last.graph.iter().chain(&last.earlier_graphs).filter_map(|graph| Head::load(&session.store, graph));
    for Observation(path, fact) in heads.flat_map(|head| head.inputs) {
        let is_shown = |top: &path::ViewPath| path::within(&path, top);
        let is_source = path::within(&path, SOURCES) && invocation.revision.is_none();
        if Mark::of(&path).is_none()
            && (is_source || path::within(&path, b"/tools") || spec.mounts.inputs.iter().any(is_shown))
        {
            let list =
                if matches!(fact, Fact::Listing(_)) { &mut observed.listed } else { &mut observed.files };
            list.push(spec.locator.host(&path).components().collect());
        }
    }
    // A link in a shadow or a module stands for its target.
    let of_shadows = spec.mounts.by_path.values().filter_map(|mount| match mount {
        Mount::Copy(host) => Some(PathBuf::from(host)),
        _ => None,
    });
    let of_module = spec.external.iter().flat_map(|module| module.project.files.keys().cloned());
    let in_objects = spec.copies.host_files().map(|(_, host)| host.to_owned());
    for host in of_shadows.chain(of_module).chain(in_objects).filter_map(|host| host.canonicalize().ok()) {
        if host.is_dir() { observed.listed.push(host) } else { observed.files.push(host) }
    }
    Ok(observed)
}
