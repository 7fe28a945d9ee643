//! What a command has tried that no path of the view shows. Each mark is observed as a path that is never there, so it
//! travels in records and graphs like any other observation.

use bstr::ByteSlice;
use kbh_rules::external;

use crate::model::path::{self, OBJECTS, PathStep};

/// The rest of a climb to a directory that is then listed, as for a wildcard.
pub(crate) const LISTED: &[u8] = b"/*";
const CLIMBS: &[u8] = b"/host/above/";
const WRITES: &[u8] = b"/host/written";
/// This file is in the view while it shows any that must stay on this machine. Whoever reads one of those observes it
/// too, and so runs again once they have all been named with `--input`.
pub(crate) const PRIVATE_FILES: &str = "/host/private";

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Mark<'a> {
    /// A lookup has left the directory `top` by so many `..`, and has then gone down to `rest`. On the host, that leads
    /// somewhere else than in the view.
    Climb { top: &'a [u8], steps: usize, rest: &'a [u8] },
    /// A command has tried to change this path in `/src`.
    Write(&'a [u8]),
}

impl<'a> Mark<'a> {
    pub(crate) fn path(&self) -> Vec<u8> {
        match *self {
            Self::Climb { top, steps, rest } => {
                let numbers = format!("{steps}/{}", top.find_iter("/").count());
                [CLIMBS, numbers.as_bytes(), top, rest].concat()
            }
            Self::Write(source) => [WRITES, source].concat(),
        }
    }

    pub(crate) fn of(path: &'a [u8]) -> Option<Self> {
        if path::within(path, WRITES) {
            return Some(Self::Write(&path[WRITES.len()..]));
        }
        let (steps, after) = path.strip_prefix(CLIMBS)?.split_once_str("/")?;
        let (depth, paths) = after.split_at(after.find_byte(b'/')?);
        let number = |digits: &[u8]| digits.to_str().ok()?.parse::<usize>().ok();
        let (top, rest) = paths.split_at(paths.find_iter("/").nth(number(depth)?)?);
        Some(Self::Climb { top, steps: number(steps)?, rest })
    }
}

/// Follows the resolution of one path, and collects the marks of its climbs.
#[derive(Default)]
pub(crate) struct Climbs {
    marks: Vec<Vec<u8>>,
    open: Option<OpenClimb>,
}

struct OpenClimb {
    top: Vec<u8>,
    steps: usize,
    rest: Vec<u8>,
}

impl Climbs {
    /// Notes one step. `is_link` says that it has entered a link, whose target is a way of its own.
    pub(crate) fn step(&mut self, step: &PathStep<'_>, is_link: bool) {
        match (step, &mut self.open) {
            (PathStep::Leave(top), None) if is_top(top) => {
                self.open = Some(OpenClimb { top: top.to_vec(), steps: 1, rest: Vec::new() });
            }
            (PathStep::Leave(_), Some(climb)) => match climb.rest.rfind_byte(b'/') {
                Some(last) => climb.rest.truncate(last),
                None => climb.steps += 1,
            },
            (PathStep::Enter(entered), Some(climb)) => {
                climb.rest.extend(&entered[entered.rfind_byte(b'/').unwrap_or(0)..]);
                if is_link {
                    self.close();
                }
            }
            (_, None) => {}
        }
    }

    /// Returns the mark that is due if the directory in which the climb has ended is listed.
    pub(crate) fn if_listed(&self) -> Option<Vec<u8>> {
        let OpenClimb { top, steps, .. } = self.open.as_ref().filter(|climb| climb.rest.is_empty())?;
        Some(Mark::Climb { top, steps: *steps, rest: LISTED }.path())
    }

    /// `last` is the resolved path, if its last component was not entered.
    pub(crate) fn finish(mut self, last: Option<&[u8]>) -> Vec<Vec<u8>> {
        last.into_iter().for_each(|last| self.step(&PathStep::Enter(last), false));
        self.close();
        self.marks
    }

    fn close(&mut self) {
        if let Some(OpenClimb { top, steps, rest }) = self.open.take().filter(|climb| !climb.rest.is_empty())
        {
            self.marks.push(Mark::Climb { top: &top, steps, rest: &rest }.path());
        }
    }
}

/// Says whether the view may have another directory above `path` than the host has.
fn is_top(path: &[u8]) -> bool {
    match path::split(path) {
        Some((b"", name)) => !(path::is_sandbox_own(path) || name == b"usr" || name == b"etc"),
        Some((above, name)) => above == b"/tools" || above == OBJECTS && name == external::FOLDER.as_bytes(),
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marks(spelled: &str) -> Vec<Vec<u8>> {
        let mut climbs = Climbs::default();
        path::resolve(spelled.as_bytes(), true, |step| {
            let is_link = matches!(step, PathStep::Enter(b"/src/drivers/board"));
            climbs.step(&step, is_link);
            is_link.then(|| b"../../../vendor/board".to_vec())
        });
        climbs.finish(None)
    }

    #[test]
    fn a_climb_keeps_the_steps_that_the_root_swallows() {
        for (spelled, top, steps, rest) in [
            ("/src/drivers/board/a.c", "/src", 2, "/vendor/board/a.c"),
            ("/obj/../x/../../y", "/obj", 2, "/y"),
            ("/tools/1/bin/../../share", "/tools/1", 1, "/share"),
        ] {
            let expected = Mark::Climb { top: top.as_bytes(), steps, rest: rest.as_bytes() };
            assert_eq!(Vec::from_iter(marks(spelled).iter().filter_map(|mark| Mark::of(mark))), [expected]);
        }
        assert!(["/src/lib/../mm/a.c", "/src/..", "/usr/../lib"].iter().all(|path| marks(path).is_empty()));
    }
}
