//! The commands other than `kbh build` and `kbh query`. Each is put together from the layers below.

pub(crate) mod binary_diff;
pub mod check;
pub mod doctor;
pub(crate) mod install;
pub(crate) mod interactive;
pub mod release;
pub mod store;
pub mod toolchain;
pub(crate) mod verify;
