//! `kbh allow`, which lists, adds and takes back the credentials that a project's server may be sent.

use std::io::{self, Write};

use anyhow::Result;
use kbh_engine::Problem;

use crate::args::Allow;
use crate::config::allowed::{Allowed, Credential};
use crate::output::terminal::{count, print_error};

pub(crate) fn run(Allow { server, credentials, revoke }: &Allow) -> Result<()> {
    let mut allowed = Allowed::read()?;
    let credentials =
        credentials.iter().map(|word| Credential::parse(word)).collect::<Result<Vec<_>, _>>()?;
    let Some(server) = server else { return Ok(io::stdout().write_all(&allowed.text())?) };
    let done = if *revoke {
        format!("{} taken back", count(allowed.remove(server, &credentials), "allowance"))
    } else if credentials.is_empty() {
        let help =
            "name a file, token, header:NAME or aws; a build that lacks an allowance prints the command";
        return Err(Problem::new("there is nothing to allow", "no credential is named", help).into());
    } else {
        credentials.into_iter().for_each(|credential| allowed.add(server, credential));
        "allowed".into()
    };
    print_error(format_args!("kbh: {done}, in {}", allowed.save()?.display()));
    Ok(())
}
