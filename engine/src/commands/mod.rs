//! The commands other than `kbh build` and `kbh query`. Each is put together from the layers below.

pub(crate) mod binary_diff;
pub(crate) mod check;
pub(crate) mod doctor;
pub(crate) mod install;
pub(crate) mod interactive;
pub(crate) mod observed;
pub(crate) mod release;
pub mod store;
pub(crate) mod test;
pub(crate) mod toolchain;
pub(crate) mod verify;
