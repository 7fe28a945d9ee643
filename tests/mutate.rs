//! Seeded damage to well-formed samples, for the property tests of parsers and decoders.

/// `count` mutants of `samples`, the same on every run. `KBH_SEEDS=100` makes that many times more.
pub(crate) fn mutants<S: AsRef<[u8]>>(samples: &[S], count: u64) -> impl Iterator<Item = Vec<u8>> {
    let factor = std::env::var("KBH_SEEDS").map_or(1, |text| text.parse().unwrap());
    (0..count * factor).map(move |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bytes = samples[random.usize(..samples.len())].as_ref().to_vec();
        for _ in 0..random.usize(1..5) {
            let at = random.usize(..=bytes.len());
            let end = (at + random.usize(..9)).min(bytes.len());
            let donor = samples[random.usize(..samples.len())].as_ref();
            let from = random.usize(..=donor.len());
            match random.u8(..8) {
                0 => bytes.truncate(at),
                1 => drop(bytes.drain(at..end)),
                2 => bytes.insert(at, random.u8(..)),
                3 => bytes.insert(at, *random.choice(b"\0\n\r\\'\"$()#/.%=: \xff").unwrap()),
                4 => bytes[at..end].iter_mut().take(1).for_each(|byte| *byte ^= 1 << random.u8(..8)),
                5 => bytes[at..end].iter_mut().take(1).for_each(|byte| *byte = random.u8(..)),
                _ => drop(bytes.splice(at..at, donor[from..].iter().copied().take(random.usize(..24)))),
            }
        }
        bytes
    })
}

/// Gives a fuzz target its files from `fuzz/samples`, and then mutants of them.
#[allow(dead_code, reason = "the store has no fuzz target")]
pub(crate) fn try_target(name: &str, target: fn(&[u8], &std::path::Path) -> bool) {
    const MUTANTS: usize = 5000;
    let directory =
        std::fs::read_dir(format!("{}/../fuzz/samples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut samples = Vec::from_iter(directory.map(|file| std::fs::read(file.unwrap().path()).unwrap()));
    samples.sort();
    let scratch = tempfile::tempdir().unwrap();
    let inputs = samples.iter().cloned().chain(mutants(&samples, MUTANTS as u64));
    let accepted = inputs.filter(|bytes| target(bytes, scratch.path())).count();
    assert!(
        accepted >= MUTANTS / 50,
        "{name} accepted only {accepted} inputs, so its samples are out of date"
    );
}
