//! Asks the compiles that have read a file which branches of its conditionals they take.
//!
//! Each runs again with its own command, in a view where those branches are [marked](kbh_rules::conditionals).

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bstr::{BString, ByteSlice};
use kbh_rules::conditionals::{self, BranchId, Conditionals};
use kbh_rules::diagnostics;
use kbh_sandbox::Stream;
use kbh_store::KeyHasher;
use rustc_hash::FxHashMap;

use crate::build::{self, afterwards};
use crate::commands::check::attempt::{Builder, Built};
use crate::commands::check::series::Step;
use crate::model::codec;
use crate::model::error::{Error, Result};
use crate::model::fact::{Fact, Observation};
use crate::model::path::{SOURCES, ViewPath};
use crate::model::report::Unheard;
use crate::model::summary::ActionSummary;

/// Thousands of compiles may read a header, and only so many are asked.
const MOST_ASKED: usize = 32;

/// The questions about one file of one build.
pub(super) struct Inquest<'a> {
    pub(super) builder: Builder<'a>,
    pub(super) step: &'a Step,
    pub(super) built: &'a Built,
    pub(super) path: &'a ViewPath,
    pub(super) compiles: &'a [&'a ActionSummary],
}

impl Inquest<'_> {
    /// Returns those of `branches` that no compile takes. If none of the compiles reports marks, that is not known of any.
    pub(super) fn skipped(
        &self,
        conditionals: &Conditionals<'_>,
        mut branches: BTreeSet<BranchId>,
    ) -> Result<BTreeSet<BranchId>> {
        let (mut has_answer, mut asked) = (false, self.compiles.to_vec());
        // The order of a build's actions is chance, and the same ones must be asked each time.
        asked.sort_by_key(|action| (&action.target, action.command_hash));
        for turn in 0..asked.len().min(MOST_ASKED) {
            if branches.is_empty() {
                break;
            } else if turn == 1 && asked.len() > MOST_ASKED {
                self.put_unlike_first(&mut asked[1..], &conditionals.names(&branches))?;
            }
            // Clang gives up after twenty errors, and is then asked about the rest.
            while !branches.is_empty() {
                let (reached, open) =
                    (self.ask(asked[turn], conditionals.marked(&branches))?, branches.len());
                branches.retain(|branch| !reached.contains(branch));
                has_answer |= reached.contains(&BranchId::FILE);
                if reached.contains(&BranchId::FILE) || branches.len() == open {
                    break;
                }
            }
        }
        Ok(if has_answer { branches } else { BTreeSet::new() })
    }

    /// Groups `compiles` by the arguments and sources that set one of `names`, and puts one of each group before the second of any.
    fn put_unlike_first(&self, compiles: &mut [&ActionSummary], names: &BTreeSet<BString>) -> Result<()> {
        let (mut is_setter, mut sizes, mut ranks) =
            (FxHashMap::default(), BTreeMap::new(), FxHashMap::default());
        let sets_name = |path: &ViewPath| {
            let relative = path.strip_prefix(SOURCES).and_then(|rest| rest.strip_prefix(b"/"));
            let text =
                relative.and_then(|relative| self.step.base.text(OsStr::from_bytes(relative).as_ref()));
            text.is_some_and(|text| conditionals::sets_any(&text, names))
        };
        for action in compiles.iter() {
            let record = action.load_record(&self.builder.session.store).ok_or(Error::Lost)?;
            let command = record.request().ok_or(Error::Lost)?.command();
            let arguments =
                command.words().into_iter().filter(|word| names.iter().any(|name| word.contains_str(name)));
            let mut setters = Vec::from_iter(arguments.map(<[u8]>::to_vec));
            for Observation(path, fact) in &record.observations {
                if matches!(fact, Fact::Content(..))
                    && *is_setter.entry(path.clone()).or_insert_with(|| sets_name(path))
                {
                    setters.push(path.to_vec());
                }
            }
            ranks.insert(
                action.id,
                *sizes.entry((action.kind, setters)).and_modify(|size| *size += 1).or_insert(0),
            );
        }
        compiles.sort_by_key(|action| ranks[&action.id]);
        Ok(())
    }

    /// Returns the marks that `compile` comes to if the file is `marked`. The compile fails, so its answer is stored apart.
    fn ask(&self, compile: &ActionSummary, marked: Vec<u8>) -> Result<BTreeSet<BranchId>> {
        let (session, key) = (
            self.builder.session,
            KeyHasher::new("branches").digest(&compile.id).bytes(self.path).bytes(&marked).finish(),
        );
        let stored = session.store.candidates(&key).unwrap_or_default();
        if let Some(reached) = stored.iter().find_map(|blob| codec::decode(&session.store.get(blob)?)) {
            return Ok(reached);
        }
        let request =
            compile.load_record(&session.store).and_then(|record| record.request()).ok_or(Error::Lost)?;
        let mut spec = self.builder.spec_after(self.step, self.built)?;
        spec.mounts.add_file(&self.path[..], marked);
        build::enter(session, &spec, &Unheard, |build| {
            let reply = afterwards::perform(build, &self.built.tree, &request)?;
            session.check_interrupt()?;
            let printed = reply
                .map(|reply| [reply.printed, reply.captured].map(|log| log.text(Stream::Stderr)).concat());
            let reached = conditionals::reached(&diagnostics::without_colours(&printed.unwrap_or_default()));
            if !build.executor().has_chance_failure() {
                build.cache().index(&key, &build.cache().put(&codec::encode(&reached))?, 1)?;
            }
            Ok(reached)
        })
    }
}
