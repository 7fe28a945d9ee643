//! `kbh key`, which makes a key for signing uploads and releases, and prints its public half for other tools.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::Result;
use kbh_engine::Problem;
use kbh_engine::remote::SecretKey;

use crate::config::keys;
use crate::output::terminal::print_error;

pub(crate) fn generate(file: &Path) -> Result<()> {
    let (key, public) = (SecretKey::generate()?, file.with_added_extension("pub"));
    let refuse = |path: &Path, why: &dyn std::fmt::Display| {
        Problem::new(format_args!("cannot write {}", path.display()), why, "name a new file")
    };
    if public.symlink_metadata().is_ok() {
        return Err(refuse(&public, &"it exists").into());
    }
    for (path, line, mode) in [(file, key.reveal(), 0o600), (&public, key.public().to_string(), 0o644)] {
        let created = File::options().write(true).create_new(true).mode(mode).open(path);
        created.and_then(|mut new| writeln!(new, "{line}")).map_err(|error| refuse(path, &error))?;
    }
    print_error(format_args!(
        "kbh: sign with --signing-key {}, and trust with --trusted-key {}",
        file.display(),
        public.display()
    ));
    Ok(writeln!(io::stdout(), "{}", key.public())?)
}

pub(crate) fn print_as_pem(given: &OsStr) -> Result<()> {
    for key in keys::public(given, Path::new(""))? {
        writeln!(io::stdout(), "{}", key.to_pem())?;
    }
    Ok(())
}
