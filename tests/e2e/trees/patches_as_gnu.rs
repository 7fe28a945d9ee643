//! Generated patches, each laid over a file that has drifted since, beside GNU patch.

use std::fs;

use fastrand::Rng;
use kbh_rules::Merged;

use crate::harness::Space;

/// Few different lines make for many places at which a hunk nearly fits.
fn line(rng: &mut Rng) -> String {
    ["\n", "}\n", "\tx;\n"]
        .get(rng.usize(..12))
        .map_or_else(|| format!("{}\n", rng.u8(..6)), |&line| line.into())
}

fn edited(rng: &mut Rng, lines: &[String], most: usize) -> Vec<String> {
    let mut lines = lines.to_vec();
    for _ in 0..rng.usize(..=most) {
        let at = rng.usize(..=lines.len());
        let end = lines.len().min(at + rng.usize(..3));
        let new = Vec::from_iter((0..rng.usize(..3)).map(|_| line(rng)));
        lines.splice(at..end, new);
    }
    lines
}

/// Does to a patch what editors and mail programs do.
fn mistreated(rng: &mut Rng, patch: &str) -> String {
    match rng.u8(..6) {
        0 => patch.replace('\n', "\r\n"),
        1 => patch.replace("\n \n", "\n\n").replace("\n \t", "\n\t"),
        2 if patch.ends_with("\n \n") => patch.trim_end_matches(" \n").to_owned(),
        3 => format!(
            "From 0 Mon Sep 17 00:00:00 2001\nSubject: x\n\n- why\n---\n f | 1 +\n\n{patch}-- \n2.39\n"
        ),
        _ => patch.to_owned(),
    }
}

#[test]
fn every_result_and_every_refusal_is_gnu_patchs() {
    let seeds: u64 = std::env::var("KBH_SEEDS").map_or(1, |count| count.parse().unwrap());
    let (space, mut outcomes) = (Space::empty(), [0; 2]);
    for seed in 0..600 * seeds {
        let rng = &mut Rng::with_seed(seed);
        let old = Vec::from_iter((0..rng.usize(..40)).map(|_| line(rng)));
        let (new, drifted) = (edited(rng, &old, 4), edited(rng, &old, 3));
        let is_unended = [rng.u8(..8) == 0, rng.u8(..8) == 0];
        for (path, lines, is_unended) in
            [("a/f", &old, is_unended[0]), ("b/f", &new, is_unended[1]), ("base/f", &drifted, is_unended[0])]
        {
            let text = lines.concat();
            space.write(path, text.strip_suffix('\n').filter(|_| is_unended).unwrap_or(&text));
        }
        let (context, fuzz) = (rng.choice(["-U0", "-U1", "-U3", "-U3"]).unwrap(), rng.usize(..4));
        let difference = space.command("diff").args([context, "a/f", "b/f"]).output().unwrap().stdout;
        if difference.is_empty() {
            continue;
        }
        let patch = mistreated(rng, &String::from_utf8(difference).unwrap());
        space.write("my.patch", &patch);
        let words = ["-f", "-s", "-r-", "-o", "result", "-i", "my.patch", &format!("-F{fuzz}"), "base/f"];
        let gnus = space
            .command("patch")
            .args(words)
            .output()
            .unwrap()
            .status
            .success()
            .then(|| space.read("result"));
        let merged = Merged::with_fuzz(&space.path("base"), &[space.path("my.patch")], &[], fuzz);
        let own = merged.ok().map(|merged| {
            merged.write_one("f".as_ref(), &space.path("own")).unwrap();
            fs::read_to_string(space.path("own")).unwrap()
        });
        assert_eq!(own, gnus, "seed {seed}, fuzz {fuzz}, on {:?}:\n{patch}", space.read("base/f"));
        outcomes[usize::from(own.is_some())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count >= 50), "too few were refused or applied: {outcomes:?}");
}
