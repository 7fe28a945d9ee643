//! What a build is made from: sources, shadows, patches, configurations and toolchains.

pub(crate) mod config;
pub(crate) mod mail;
pub(crate) mod makefile_in;
pub(crate) mod matrix;
pub(crate) mod messages;
pub(crate) mod patches;
pub(crate) mod patches_as_gnu;
pub(crate) mod pins;
pub(crate) mod revisions;
pub(crate) mod shadows;
pub(crate) mod toolchains;
pub(crate) mod variants;
