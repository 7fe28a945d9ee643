//! Finds the place of each hunk in a file and applies it, by the rules of GNU patch.

use bstr::ByteSlice;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mark {
    Context,
    Removed,
    Added,
}

#[derive(Clone)]
pub(super) struct Hunk {
    /// The numbers of its first line in the old file and in the new, as its header gives them. A side without
    /// lines has the number of the line before.
    pub(super) starts: [usize; 2],
    /// Each line has its line end, unless the patch says that the file ends without one.
    pub(super) lines: Vec<(Mark, Vec<u8>)>,
}

impl Hunk {
    pub(super) fn reversed(&self) -> Self {
        let turn = |(mark, text): &(Mark, Vec<u8>)| match mark {
            Mark::Context => (Mark::Context, text.clone()),
            Mark::Removed => (Mark::Added, text.clone()),
            Mark::Added => (Mark::Removed, text.clone()),
        };
        Self { starts: [self.starts[1], self.starts[0]], lines: self.lines.iter().map(turn).collect() }
    }

    pub(super) fn without_carriage_returns(&self) -> Self {
        let strip = |(mark, text): &(Mark, Vec<u8>)| match text.strip_suffix(b"\r\n") {
            Some(rest) => (*mark, [rest, b"\n"].concat()),
            None => (*mark, text.strip_suffix(b"\r").unwrap_or(text).to_vec()),
        };
        Self { starts: self.starts, lines: self.lines.iter().map(strip).collect() }
    }

    /// Says whether the hunk expects an empty file.
    pub(super) fn starts_from_nothing(&self) -> bool {
        self.starts[0] == 0 && self.lines.iter().all(|(mark, _)| *mark == Mark::Added)
    }

    /// Returns how many lines of context come before the first change, and how many after the last.
    fn context(&self) -> [usize; 2] {
        let is_context = |(mark, _): &&(Mark, Vec<u8>)| *mark == Mark::Context;
        [
            self.lines.iter().take_while(is_context).count(),
            self.lines.iter().rev().take_while(is_context).count(),
        ]
    }

    /// Returns the index in `file` at which the hunk's old lines begin, nearest to `guess`. `fuzz` lines of
    /// context at each end need not match. The first `done` lines are beyond change, though not beyond being context.
    fn locate(&self, file: &[&[u8]], guess: usize, done: usize, fuzz: usize) -> Option<usize> {
        let old: Vec<_> = self.lines.iter().filter(|(mark, _)| *mark != Mark::Added).collect();
        if old.is_empty() {
            return Some(guess.min(file.len()));
        }
        // diff gives both ends the same context, unless the file ends there. So the shorter end may be
        // skipped less, and ties the hunk to that end of the file until fuzz has made up the difference.
        let [before, after] = self.context();
        let [skip_first, skip_last] = [before, after].map(|own| (fuzz + own).checked_sub(before.max(after)));
        let compared = skip_first.unwrap_or(0)..old.len().saturating_sub(skip_last.unwrap_or(0));
        let (first, last) =
            (done.saturating_sub(before - compared.start.min(before)), file.len().checked_sub(compared.end)?);
        let fits = |&at: &usize| {
            (first..=last).contains(&at) && compared.clone().all(|index| file[at + index] == old[index].1)
        };
        if skip_first.is_none() && self.starts[0] <= 1 {
            return Some(0).filter(fits);
        } else if skip_last.is_none() {
            return Some(last).filter(fits);
        }
        let guess = guess.min(last);
        let around = (0..=last).flat_map(|distance| [Some(guess + distance), guess.checked_sub(distance)]);
        around.flatten().find(fits)
    }
}

/// Returns `content` with `hunks` applied, or else the index of the first hunk that has no place in it.
pub(super) fn apply(content: &[u8], hunks: &[Hunk], most_fuzz: usize) -> Result<Vec<u8>, usize> {
    let file: Vec<_> = content.lines_with_terminator().collect();
    let (mut result, mut done, mut shift) = (Vec::with_capacity(content.len()), 0, 0isize);
    let mut put = |lines: &[&[u8]]| {
        for line in lines {
            // A line that lacked its end is no longer the last.
            result.extend(result.last().is_some_and(|&last| last != b'\n').then_some(b'\n'));
            result.extend_from_slice(line);
        }
    };
    for (index, hunk) in hunks.iter().enumerate() {
        let has_old_lines = hunk.lines.iter().any(|(mark, _)| *mark != Mark::Added);
        let stated = hunk.starts[0].saturating_sub(has_old_lines.into());
        let [before, after] = hunk.context();
        let mut fuzzes = 0..=most_fuzz.min(before.max(after));
        let mut at = fuzzes
            .find_map(|fuzz| hunk.locate(&file, stated.saturating_add_signed(shift), done, fuzz))
            .ok_or(index)?;
        shift = at as isize - stated as isize;
        for (mark, text) in &hunk.lines {
            if *mark != Mark::Context {
                put(file.get(done..at.min(file.len())).ok_or(index)?);
                done = (at + usize::from(*mark == Mark::Removed)).min(file.len());
            }
            match mark {
                Mark::Added => put(&[text]),
                _ => at += 1,
            }
        }
    }
    put(&file[done..]);
    Ok(result)
}
