//! Runs a target such as `bindeb-pkg` on a kernel that has been built.
//!
//! The packaging tools write above the object tree, ask the package database and read the clock, so nothing of
//! their run could be reused. It is not traced. It starts from copies of the kernel's files, which Kbuild finds
//! up to date, and what it has changed is collected afterwards.

use bstr::BString;
use kbh_rules::make::Environment;
use kbh_sandbox::Mount;

use crate::build::Build;
use crate::disk::fingerprint::Tick;
use crate::model::error::{MakeOutcome, Result};
use crate::model::fact::Tree;
use crate::model::path::ViewPath;
use crate::pass;
use crate::sandboxes::SandboxPlan;
use crate::settings::installation::{ABOVE, stand_in};

/// What the packaging tools read of the toolchain's root, beyond what a build sees.
const HOST_FILES: [&str; 6] =
    ["etc/debian_version", "etc/dpkg", "etc/magic", "etc/perl", "etc/rpm", "var/lib/dpkg"];

/// Runs make with `arguments` on `seed`, and returns the tree that it leaves.
pub(super) fn run(build: &Build<'_>, arguments: &[BString], seed: &Tree) -> Result<MakeOutcome<Tree>> {
    let (spec, stage) = (build.spec(), build.view().stage());
    let mut mounts = spec.mounts.clone();
    for name in HOST_FILES {
        if let Ok(host) = spec.mounts.toolchain_root.join(name).canonicalize() {
            mounts.show(format!("/{name}").as_bytes(), &host);
        }
    }
    mounts.by_path.extend(["/var", "/var/tmp"].map(|path| (ViewPath::new(path.as_bytes()), Mount::Folder)));
    let (layout, scratch) = (&mounts.layout(stage.directory()), &stage.sandbox_directory());
    let sandbox = build
        .session()
        .start_sandbox(SandboxPlan { layout, scratch, has_writable_root: true }, build.reporter())?;

    // The sandbox has just written the files of shadows, and the kernel's must be newer than those.
    Tick::next();
    stage.hand_over(seed)?;

    let options =
        [format!("-j{}", build.session().options.jobs), "--no-print-directory".into()].map(BString::from);
    let silence = spec.mode.is_silent.then(|| "-s".into());
    let mut request =
        pass::make_request(build.view(), spec, &[&options[..], silence.as_slice(), arguments].concat())?;
    // The directory above `/obj` is the sandbox's root, which holds no file of its own.
    let above = stand_in(ABOVE);
    let script = format!(
        r#""$@" || exit; for file in /*; do [ ! -f "$file" ] || [ ! -w "$file" ] || mv "$file" {above:?}/ || exit; done"#
    );
    request.arguments.splice(0..0, ["sh", "-c", &script, "sh"].map(BString::from));
    request.spelled_program = Some("/bin/sh".into());
    // Debian's rules print every command unless they are told not to.
    let mut environment = Environment::clone(&request.environment);
    environment.insert("DEB_BUILD_OPTIONS".into(), "terse".into());
    if sandbox.attend(&request.for_sandbox(&environment, &[]))? != 0 {
        return Ok(MakeOutcome::Failed);
    }
    let (written, mut tree) = (stage.unannounced_writes()?, seed.clone());
    for (path, entry) in stage.capture(written.iter().map(|path| (path, false)), [].iter())?.changes {
        match entry {
            Some(entry) => tree.insert(path, entry),
            None => tree.remove(&path),
        };
    }
    stage.reset(&Tree::new())?;
    Ok(MakeOutcome::Succeeded(tree))
}
