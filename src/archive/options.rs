//! What a caller asks of an unpacking.

use std::collections::HashMap;

use super::format::Format;

pub(crate) struct Options {
    pub(crate) format: Format,
    /// The archive's name is used in messages, and to name a single compressed file.
    pub(crate) file_name: String,
    /// This is empty if no prefix is stripped.
    pub(crate) strip_prefix: Vec<u8>,
    pub(crate) strip_components: usize,
    /// The keys are members' names, exactly as the archive spells them. Renaming comes before any stripping.
    pub(crate) rename_files: HashMap<Vec<u8>, Vec<u8>>,
    pub(crate) limits: Limits,
    pub(crate) form: Form,
}

/// The most that one archive may unpack to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) max_size: u64,
    pub(crate) max_members: u64,
}

/// The modes and times that files are written with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// Files are written as they will be published, which [`Draft::unseal_files`](crate::tree::Draft::unseal_files) undoes.
    Sealed,
    AsArchived,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_size: 200 << 30, max_members: 5_000_000 }
    }
}
