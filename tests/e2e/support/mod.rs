//! Small source trees and servers for the tests to use.

pub(crate) mod fixture;
pub(crate) mod mock;
pub(crate) mod mock_scheduler;
pub(crate) mod small_kbuild;
