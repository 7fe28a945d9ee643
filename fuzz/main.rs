//! Hands libFuzzer's inputs to the target that `FUZZ_TARGET` names. `fuzz/run` builds and starts this.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [name, scratch] = ["FUZZ_TARGET", "FUZZ_SCRATCH"].map(|variable| std::env::var(variable).unwrap());
    let mut targets =
        kbh_rules::fuzz::TARGETS.into_iter().chain([("records", kbh_engine::fuzz::records as _)]);
    let (_, target) = targets.find(|(known, _)| *known == name).unwrap();
    target(bytes, scratch.as_ref());
});

#[cfg(not(fuzzing))]
fn main() {
    eprintln!("this program needs the compiler options that fuzz/run gives it");
}
