//! Keeps the directories that were taken from the user's `PATH` out of the keys of commands that have no use for them.
//!
//! A command starts with only those that have a program which its text names. If it then looks for a program that another
//! would have provided, it is stopped, and runs again with all of them.

use bstr::{BString, ByteSlice};
use kbh_rules::command::Command;

use crate::model::path;
use crate::model::request::Request;
use crate::settings::found::LISTING_VARIABLE;
use crate::view::View;

/// Returns `request` without the directories that it seems not to need, and those directories. With `keeps_all` none is
/// withheld. Returns `None` if the build has taken none from the user.
pub(crate) fn reduced(
    view: &View<'_>,
    request: &Request,
    command: &Command,
    keeps_all: bool,
) -> Option<(Request, Vec<BString>)> {
    let spec = view.spec();
    if spec.found.programs.is_empty() {
        return None;
    }
    let given = Vec::from_iter(request.search_path().split_str(":"));
    let (mut environment, mut withheld) = ((*request.environment).clone(), Vec::new());
    let mut kept_variables = Vec::new();
    for (root, found) in spec.found.program_roots(spec.given_tools) {
        let directory = BString::from([&root[..], &found.below_root].concat());
        let is_provided = |name: &[u8]| provider(view, request.search_path(), name) == Some(&directory[..]);
        // Kconfig's probes are commands of their own.
        let is_needed = keeps_all
            || command.runs_kconfig()
            || command.text().contains_str(&root[..])
            || path::within(&request.program, &root)
            || command.program_words().any(is_provided);
        if is_needed || !given.contains(&&directory[..]) {
            kept_variables.extend(&found.variables);
        } else {
            withheld.push(directory);
        }
    }
    for name in spec.found.programs.iter().flat_map(|found| &found.variables) {
        if !kept_variables.contains(&name)
            && !spec.found.variables.contains_key(name)
            && environment.get(name) == spec.found.for_programs.get(name)
        {
            environment.remove(name);
        }
    }
    environment.remove(LISTING_VARIABLE.as_bytes().as_bstr());
    if let Some(search_path) = environment.get_mut(b"PATH".as_bstr()) {
        *search_path = bstr::join(
            ":",
            given.iter().filter(|directory| !withheld.iter().any(|other| other == *directory)),
        )
        .into();
    }
    Some((Request { environment: environment.into(), ..request.clone() }, withheld))
}

/// Says whether a command that looks at `path` may have found something else, had it been given the `withheld` directories.
pub(crate) fn is_missed_at(view: &View<'_>, withheld: &[BString], path: &[u8]) -> bool {
    !withheld.is_empty()
        && provider_for(view, path).is_some_and(|first| withheld.iter().any(|other| other == first))
}

/// If `path` lies in a directory of the build's whole `PATH`, returns the first one that has a program of its name.
pub(crate) fn provider_for<'v>(view: &View<'v>, path: &[u8]) -> Option<&'v [u8]> {
    let search_path = view.spec().mounts.search_path.as_bytes();
    let (_, name) =
        path::split(path).filter(|(directory, _)| search_path.split_str(":").any(|one| one == *directory))?;
    provider(view, search_path, name)
}

/// Returns the first directory of `search_path` that has the program `name`.
fn provider<'p>(view: &View<'_>, search_path: &'p [u8], name: &[u8]) -> Option<&'p [u8]> {
    // A link that leads out of the view counts too, since what is behind it is yet to be shown.
    let has = |directory: &&[u8]| {
        view.link(&path::absolute(directory, name)).is_some() || view.which(name, b"", directory).is_some()
    };
    search_path.split_str(":").filter(|_| !name.contains(&b'/')).find(has)
}
