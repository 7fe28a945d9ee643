//! End-to-end tests on ten-line Makefiles, one file for each behaviour.

#[path = "../harness.rs"]
mod harness;
#[path = "../relay.rs"]
mod relay;
#[path = "../servers.rs"]
mod servers;
#[path = "../tmux.rs"]
mod tmux;

mod commands;
mod exact;
mod make;
mod plan;
mod release;
mod share;
mod support;
mod trees;
