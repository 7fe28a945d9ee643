//! Runs one more command on what a build has made. Nothing that it writes reaches the object tree.

use crate::action::{self, Scope};
use crate::build::Build;
use crate::exec::executor::Attempt;
use crate::model::error::Result;
use crate::model::fact::Tree;
use crate::model::graph::Reply;
use crate::model::request::Request;
use crate::model::tables::Tables;

/// Performs `request` as an action, with `tree` in `/obj`. Returns `None` for a recipe that turns out to start make.
pub(crate) fn perform(build: &Build<'_>, tree: &Tree, request: &Request) -> Result<Option<Reply>> {
    build.view().stage().reset_sparse(tree, &[], Vec::new(), tree.len())?;
    let tables = Tables::default();
    match action::perform(Scope::new(build.actions(), &tables, false), request, &request.command())? {
        Attempt::Finished(reply) => Ok(Some(reply)),
        _ => Ok(None),
    }
}
