//! The cluster of `examples/cluster`: BuildGrid, with two `buildbox-worker`s in containers that have no compiler.

use std::process::{Command, Stdio};
use std::time::Duration;

use crate::docker::Image;
use crate::harness::{Run, Space, repository};
use crate::workload;

struct Grid<'a> {
    space: &'a Space,
    bases: [Image<'a>; 2],
}

impl<'a> Grid<'a> {
    fn start(space: &'a Space) -> Self {
        let grid = Self { space, bases: ["bookworm", "sid"].map(|suite| Image::debian(space, suite)) };
        grid.compose(&["up", "--detach"]);
        grid
    }

    fn command(&self, words: &[&str]) -> Command {
        let mut command = self.space.command("docker-compose");
        command.env("COMPOSE_FILE", repository("examples/cluster/compose.yaml"));
        command.env("COMPOSE_PROJECT_NAME", format!("kbh-test-{}", std::process::id()));
        // With no number for the port, Docker chooses a free one.
        command
            .env("GRID_BASE", &self.bases[0].id)
            .env("WORKER_BASE", &self.bases[1].id)
            .env("GRID_PORT", "");
        command.args(words);
        command
    }

    fn compose(&self, words: &[&str]) -> String {
        Run::of(self.command(words).output().unwrap()).ok().stdout
    }

    fn url(&self) -> String {
        format!("grpc://{}", self.compose(&["port", "grid", "50051"]).trim())
    }

    /// Returns how many jobs the container `worker` has finished.
    fn jobs_of(&self, worker: &str) -> usize {
        self.space.sh(&format!("docker logs {worker} 2>&1")).matches("Runner exited with code 0").count()
    }
}

impl Drop for Grid<'_> {
    fn drop(&mut self) {
        let _ = self.command(&["down", "--rmi=local", "--volumes", "--timeout=0"]).output();
    }
}

#[test]
fn the_small_kernel_equals_plain_makes_although_a_worker_is_killed() {
    /// Each worker would have about 600 jobs, so most of the build comes after the kill.
    const JOBS_BEFORE_KILL: usize = 150;
    let space = workload::linux("6.12");
    let grid = Grid::start(&space);
    let (url, workers) = (grid.url(), grid.compose(&["ps", "--quiet", "worker"]));
    let [killed, survivor] = workers.lines().collect::<Vec<_>>()[..] else {
        panic!("the workers are {workers}")
    };

    // The workers share this machine's cores. With the default timeout, idle cores here would win nearly every job.
    let arguments =
        workload::small(&["--remote-exec", &url, "--remote-jobs", "4", "--remote-timeout", "120"]);
    let mut command = space.build_command(&arguments);
    let log = std::fs::File::create(space.path("kbh.log")).unwrap();
    let mut build = command.stdout(Stdio::null()).stderr(log).spawn().unwrap();
    while grid.jobs_of(killed) < JOBS_BEFORE_KILL {
        assert!(build.try_wait().unwrap().is_none(), "it has ended too soon:\n{}", space.read("kbh.log"));
        std::thread::sleep(Duration::from_secs(2));
    }
    space.sh(&format!("docker kill {killed}"));
    let before = grid.jobs_of(survivor);
    let run = space.finish(build.wait_with_output().unwrap(), &arguments);
    println!("{}", space.read("kbh.log"));

    workload::make_small(&space, &[], &[]);
    space.assert_same("out", "clean");
    let run = run.ok();
    let remote = run.targets(&[("status", "remote_executed"), ("kind", "compile")]).len();
    assert!(remote > run.compiled().len(), "only {remote} compiles ran on the cluster");
    assert!(grid.jobs_of(survivor) > before + JOBS_BEFORE_KILL);
}
