//! End-to-end tests on ten-line Makefiles, one file for each behaviour.

#[path = "../harness.rs"]
mod harness;
#[path = "../relay.rs"]
mod relay;
#[path = "../servers.rs"]
mod servers;
#[path = "../tmux.rs"]
mod tmux;

mod attend;
mod attributes;
mod buildgrid;
mod check;
mod check_input;
mod cluster;
mod config;
mod credentials;
mod doctor;
mod drivers;
mod errors;
mod explain;
mod exported;
mod external_modules;
mod faults;
mod fixture;
mod habits;
mod in_tree;
mod indexes;
mod inputs;
mod install;
mod kconfig;
mod known_options;
mod known_programs;
mod link_chain;
mod make;
mod makefile_in;
mod manual;
mod messages;
mod mock;
mod mock_scheduler;
mod narrowing;
mod object_tree;
mod origins;
mod outside;
mod packages;
mod patches;
mod patches_as_gnu;
mod pins;
mod portable;
mod property;
mod protocol;
mod provenance;
mod query;
mod races;
mod release;
mod replay;
mod reporting;
mod revisions;
mod sandbox;
mod secrets;
mod shadows;
mod sharing;
mod size;
mod store;
mod sub_makes;
mod toolchains;
mod transparency;
mod trouble;
mod upgrade;
mod variants;
mod verify;
mod watch;
mod web_caches;
mod why;
mod workers;
