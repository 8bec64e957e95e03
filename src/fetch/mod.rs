//! Fetching.

mod options;

#[allow(unused_imports)]
pub(crate) use options::Options;
