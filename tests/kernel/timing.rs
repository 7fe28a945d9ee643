//! Measures one run of kbh or of its peer, and prints rows of such pairs.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::harness::{KBH, Run, Space};

pub(crate) const JOBS: &str = "-j2";

/// One run of kbh.
#[derive(Default)]
pub(crate) struct Sample {
    pub(crate) seconds: f64,
    /// kbh's own peak, without the commands that it starts.
    megabytes: u64,
    /// The processor time of the busiest thread of kbh and its sandbox, and of the whole machine, in seconds.
    busiest_thread: f64,
    machine: f64,
}

impl Sample {
    /// Describes a run whose processes could not be watched.
    pub(crate) fn of_time(seconds: f64) -> Self {
        Self { seconds, ..Self::default() }
    }
}

pub(crate) fn time(mut command: Command) -> f64 {
    let start = Instant::now();
    Run::of(command.output().unwrap()).ok();
    start.elapsed().as_secs_f64()
}

/// Times a build.
pub(crate) fn kbh(space: &Space, arguments: &[&str]) -> Sample {
    run(space, &[&["build", JOBS], arguments].concat(), 0)
}

/// Times any command of kbh's, which must exit with `code`. All that it prints goes to `kbh.log`.
pub(crate) fn run(space: &Space, arguments: &[&str], code: i32) -> Sample {
    let log = fs::File::create(space.path("kbh.log")).unwrap();
    let mut command = space.command(KBH);
    command.args(arguments).stdout(log.try_clone().unwrap()).stderr(log);
    let (before, start) = (machine_seconds(), Instant::now());
    let mut child = command.spawn().unwrap();
    let process = child.id();
    let watcher = std::thread::spawn(move || watch(process));
    assert_eq!(child.wait().unwrap().code(), Some(code), "{}", space.read("kbh.log"));
    let (seconds, machine) = (start.elapsed().as_secs_f64(), machine_seconds() - before);
    let (megabytes, busiest_thread) = watcher.join().unwrap();
    Sample { seconds, megabytes, busiest_thread, machine }
}

/// Returns the peak memory of `process`, and the time of its busiest thread, once it has ended.
fn watch(process: u32) -> (u64, f64) {
    let (mut kilobytes, mut threads) = (0, BTreeMap::new());
    for round in 0.. {
        // Looking often all through a long build would take a share of the processors that the peer keeps.
        let is_long = round >= 1000;
        std::thread::sleep(Duration::from_millis(if is_long { 100 } else { 10 }));
        let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
        let Some(peak) = status.split("VmHWM:").nth(1).and_then(first_number) else { break };
        kilobytes = peak;
        if is_long && round % 20 == 0 {
            // The sandbox's first process is a grandchild, and starts every command.
            note_threads(&process.to_string(), 2, &mut threads);
        }
    }
    (kilobytes / 1024, threads.into_values().max().unwrap_or(0) as f64 / 1e9)
}

/// Notes the nanoseconds that each thread of `process` has run, and so on for that many `generations` of children.
fn note_threads(process: &str, generations: usize, threads: &mut BTreeMap<std::ffi::OsString, u64>) {
    for thread in fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten() {
        let read = |name| fs::read_to_string(thread.path().join(name)).unwrap_or_default();
        threads.extend(first_number(&read("schedstat")).map(|time| (thread.file_name(), time)));
        for child in read("children").split_whitespace().filter(|_| generations > 0) {
            note_threads(child, generations - 1, threads);
        }
    }
}

fn first_number(text: &str) -> Option<u64> {
    text.split_whitespace().next()?.parse().ok()
}

/// Returns how long all processors together have worked, in user mode and in the kernel.
fn machine_seconds() -> f64 {
    let stat = fs::read_to_string("/proc/stat").unwrap();
    stat.split_whitespace().skip(1).take(3).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

pub(crate) fn heading(part: &str) {
    println!(
        "\n{part}\n{:34} {:>24} {:>24} {:>24} {:>8}",
        "case", "peer, s", "kbh, s", "peer / kbh", "kbh, MB"
    );
}

pub(crate) fn row(case: &str, samples: &[(f64, Sample)]) {
    let spread = |value: fn(&(f64, Sample)) -> f64| {
        let mut values: Vec<_> = samples.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        match values[..] {
            [low, .., high] => format!("{:.2} ({low:.2}-{high:.2})", values[values.len() / 2]),
            _ => format!("{:.2}", values[0]),
        }
    };
    let (peer, own, ratio) =
        (spread(|pair| pair.0), spread(|pair| pair.1.seconds), spread(|pair| pair.0 / pair.1.seconds));
    let megabytes = samples.iter().map(|pair| pair.1.megabytes).max().unwrap_or(0);
    println!("{case:34} {peer:>24} {own:>24} {ratio:>24} {megabytes:>8}");
}

/// Prints one pair of a row that takes long, as soon as it is known.
pub(crate) fn progress((peer, own): &(f64, Sample)) {
    let Sample { seconds, busiest_thread, machine, .. } = own;
    // In a container, kbh's threads are not watched.
    let threads = (*machine > 0.0)
        .then(|| format!("; its busiest thread had {busiest_thread:.2} of {machine:.0} processor seconds"));
    println!("  peer {peer:.1} s, kbh {seconds:.1} s{}", threads.unwrap_or_default());
}
