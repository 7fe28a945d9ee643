//! Seeded property tests of each parser here: whatever the bytes, no panic, and what each promises.

#[path = "../../tests/mutate.rs"]
mod mutate;

use bstr::ByteSlice;

use crate::gnu_make::make::{self, Environment};
use crate::{fuzz, secrets};
pub(crate) use mutate::mutants;

#[test]
fn each_parser_keeps_its_promise_on_damaged_samples() {
    fuzz::TARGETS.into_iter().for_each(|(name, target)| mutate::try_target(name, target));
}

#[test]
fn the_job_count_never_shows_in_makes_flags() {
    for flags in mutants(&["krR -j4 --jobserver-auth=3,4 --no-x -- A=-j1\\ k"], 5000) {
        let [one, many] = [1, 8].map(|jobs| {
            let mut environment = Environment::from([("MAKEFLAGS".into(), flags.clone().into())]);
            make::add_scheduling(&mut environment, jobs, false);
            make::remove_scheduling(&mut environment);
            environment
        });
        assert_eq!(one, many);
    }
}

#[test]
fn the_telltales_of_a_secret_are_pieces_of_it() {
    let key = "-----BEGIN PRIVATE KEY-----\ncHJpdmF0ZSBwYXJ0\n-----END PRIVATE KEY-----\n";
    let mut found = 0;
    for content in mutants(&[key, "0123456789abcdef\n"], 5000) {
        let pieces = secrets::telltales(&content);
        assert!(pieces.iter().all(|piece| !piece.is_empty() && content.contains_str(piece)));
        found += usize::from(!pieces.is_empty());
    }
    assert!(found >= 2500, "only {found} secrets had a telltale");
}
