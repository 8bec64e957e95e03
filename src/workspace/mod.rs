//! From the files of a workspace to the definitions of its repositories.

mod settings;

#[allow(unused_imports)]
pub(crate) use settings::{LockfileMode, Settings};
