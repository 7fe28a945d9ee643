//! End-to-end tests on ten-line Makefiles, one file for each behaviour.

#[path = "../harness.rs"]
mod harness;
#[path = "../tmux.rs"]
mod tmux;

mod attend;
mod config;
mod doctor;
mod drivers;
mod errors;
mod faults;
mod fixture;
mod habits;
mod inputs;
mod install;
mod manual;
mod messages;
mod narrowing;
mod object_tree;
mod patches;
mod property;
mod query;
mod release;
mod replay;
mod reporting;
mod sandbox;
mod secrets;
mod shadows;
mod store;
mod toolchains;
mod upgrade;
mod variants;
mod verify;
mod why;
