//! A real terminal to type into: a tmux server of the test's own, on a socket in its space.

use std::time::{Duration, Instant};

use crate::harness::{Run, Space};

const PROMPT: &str = "ready:";

pub(crate) struct Tmux<'a>(&'a Space);

impl<'a> Tmux<'a> {
    /// With a shell in the space's directory, in 40 rows of 120 columns.
    pub(crate) fn start(space: &'a Space) -> Self {
        let tmux = Self(space);
        tmux.run(&[
            "-f",
            "/dev/null",
            "new-session",
            "-d",
            "-x",
            "120",
            "-y",
            "40",
            &format!("PS1={PROMPT} bash --norc"),
        ]);
        tmux
    }

    /// Types a line on a cleared screen, so that nothing older is taken for its output.
    pub(crate) fn enter(&self, line: &str) {
        self.keys(&["clear", "Enter"]);
        self.wait(|screen| screen.trim() == PROMPT, "lone prompt");
        self.keys(&[line, "Enter"]);
    }

    pub(crate) fn keys(&self, keys: &[&str]) {
        self.run(&[&["send-keys"], keys].concat());
    }

    /// Returns the screen, with its colours.
    #[track_caller]
    pub(crate) fn wait_for(&self, text: &str) -> String {
        self.wait(|screen| screen.contains(text), text);
        self.run(&["capture-pane", "-pe"])
    }

    #[track_caller]
    fn wait(&self, is_there: impl Fn(&str) -> bool, text: &str) {
        let start = Instant::now();
        loop {
            let screen = self.run(&["capture-pane", "-p"]);
            if is_there(&screen) {
                return;
            }
            assert!(start.elapsed() < Duration::from_secs(100), "no {text:?} on the screen:\n{screen}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn run(&self, arguments: &[&str]) -> String {
        let mut tmux = self.0.command("tmux");
        Run::of(tmux.env_remove("NO_COLOR").args(["-S", "tmux.socket"]).args(arguments).output().unwrap())
            .ok()
            .stdout
    }
}

impl Drop for Tmux<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("tmux").args(["-S", "tmux.socket", "kill-server"]).output();
    }
}
