//! End-to-end tests on ten-line Makefiles, one file for each behaviour.

#[path = "../casd.rs"]
mod casd;
#[path = "../harness.rs"]
mod harness;
#[path = "../tmux.rs"]
mod tmux;

mod attend;
mod attributes;
mod cluster;
mod config;
mod doctor;
mod drivers;
mod errors;
mod explain;
mod faults;
mod fixture;
mod habits;
mod inputs;
mod install;
mod kconfig;
mod known_options;
mod known_programs;
mod makefile_in;
mod manual;
mod messages;
mod mock;
mod narrowing;
mod object_tree;
mod patches;
mod property;
mod protocol;
mod query;
mod races;
mod release;
mod replay;
mod reporting;
mod sandbox;
mod secrets;
mod shadows;
mod sharing;
mod size;
mod store;
mod toolchains;
mod transparency;
mod trouble;
mod upgrade;
mod variants;
mod verify;
mod why;
