//! How each release of Bazel keeps its records. The formats are private to Bazel, and change without notice.

use serde::{Deserialize, Serialize};

use super::flag_table::StarlarkFlags;
use crate::release::{Feature, Release};

/// The releases whose records have been compared with ours, each with its `lockFileVersion`, in the order of the flag table's marks.
const LISTED: [([u32; 3], u32, Format); 3] = [
    (
        [7, 7, 1],
        13,
        Format {
            call: CallForm::Message,
            has_flag_digest: false,
            hashes_variables: false,
            hashes_platform: false,
        },
    ),
    (
        [8, 7, 0],
        24,
        Format {
            call: CallForm::Message,
            has_flag_digest: true,
            hashes_variables: true,
            hashes_platform: false,
        },
    ),
    (
        [9, 0, 0],
        26,
        Format {
            call: CallForm::Fields,
            has_flag_digest: true,
            hashes_variables: true,
            hashes_platform: false,
        },
    ),
];

/// What the hash on a record's first line covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Format {
    pub(super) call: CallForm,
    /// A digest of all Starlark flags, and not a hash code of those that were changed.
    pub(super) has_flag_digest: bool,
    /// The values of the rule's `environ`. If not, they are lines of the record.
    pub(super) hashes_variables: bool,
    pub(super) hashes_platform: bool,
}

/// How the call of the rule is spelt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum CallForm {
    /// As the next, from before rules could ask for `original_name`.
    EarlyMessage,
    /// As the protobuf message of `bazel query`. The apparent names that the code uses are lines of the record.
    Message,
    /// Field by field, with the attributes as JSON, and with those names.
    Fields,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum ContentsCacheUse {
    Never,
    WithFlag,
    ByDefault,
}

/// All that it takes to write one release's records.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Dialect {
    pub(super) format: Format,
    pub(super) flags: StarlarkFlags,
    pub(super) contents_cache: ContentsCacheUse,
    /// Its `lockFileVersion`.
    pub(super) lock_format: u32,
}

impl Format {
    /// Every format that the probe tries on a release that is not listed.
    pub(super) fn candidates() -> impl Iterator<Item = Self> {
        [CallForm::Fields, CallForm::Message, CallForm::EarlyMessage].into_iter().flat_map(|call| {
            (0..8).map(move |bits| Self {
                call,
                has_flag_digest: bits & 1 != 0,
                hashes_variables: bits & 2 != 0,
                hashes_platform: bits & 4 != 0,
            })
        })
    }
}

impl ContentsCacheUse {
    pub(super) fn of(release: &Release, is_default: bool) -> Self {
        match (is_default, release.has(Feature::ContentsCache)) {
            (true, _) => Self::ByDefault,
            (false, true) => Self::WithFlag,
            (false, false) => Self::Never,
        }
    }
}

impl Dialect {
    pub(super) fn listed(release: &Release) -> Option<Self> {
        let column =
            LISTED.iter().position(|(numbers, ..)| *numbers == release.numbers() && release.is_final())?;
        let (_, lock_format, format) = LISTED[column];
        let contents_cache = ContentsCacheUse::of(release, format.call == CallForm::Fields);
        Some(Self { format, flags: StarlarkFlags::listed(column), contents_cache, lock_format })
    }
}
