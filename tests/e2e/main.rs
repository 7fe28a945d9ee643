//! End-to-end tests on ten-line Makefiles, one file for each behaviour.

#[path = "../harness.rs"]
mod harness;

mod config;
mod drivers;
mod errors;
mod inputs;
mod narrowing;
mod object_tree;
mod patches;
mod property;
mod replay;
mod reporting;
mod sandbox;
mod shadows;
mod store;
mod toolchains;
mod variants;
