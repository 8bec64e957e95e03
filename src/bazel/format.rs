//! How each release of Bazel keeps its records. The formats are private to Bazel, and change without notice.

use serde::{Deserialize, Serialize};

use super::flag_table::StarlarkFlags;
use crate::release::{Feature, Release};

/// What the hash on a record's first line covers, and which lines follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Format {
    /// Bazel raises this number to drop all older records.
    pub(super) version: i64,
    pub(super) call: CallForm,
    /// The hash has a digest of all Starlark flags, and not a hash code of those that were changed.
    pub(super) has_flag_digest: bool,
    /// The hash has the values of the rule's `environ`. Otherwise they are lines of the record.
    pub(super) hashes_variables: bool,
    pub(super) hashes_platform: bool,
    /// The hash says whether the output base can hold symbolic links.
    pub(super) hashes_link_support: bool,
    /// Where the apparent names go that were used while the rule's `.bzl` files loaded.
    pub(super) mappings: Mappings,
}

/// How the call of the rule is spelt in the hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum CallForm {
    /// This is like the next, but from before rules could ask for `original_name`.
    EarlyMessage,
    /// The call is the protobuf message of `bazel query`.
    Message,
    /// The call is given field by field, with the attributes as JSON.
    Fields,
    /// The call is given field by field, with the `repr` of each attribute.
    Repr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Mappings {
    /// They are lines of the record.
    Lines,
    /// They end the hash, after their count.
    CountedInHash,
    /// They end the hash. No release is known to do so, but it is the likeliest other spelling for 8.8.
    InHash,
}

const OF_7_7: Format = Format {
    version: 7,
    call: CallForm::Message,
    has_flag_digest: false,
    hashes_variables: false,
    hashes_platform: false,
    hashes_link_support: false,
    mappings: Mappings::Lines,
};
const OF_8_7: Format = Format { has_flag_digest: true, hashes_variables: true, ..OF_7_7 };
const OF_8_8: Format = Format { hashes_platform: true, mappings: Mappings::CountedInHash, ..OF_8_7 };
const OF_9_0: Format = Format { call: CallForm::Fields, mappings: Mappings::CountedInHash, ..OF_8_7 };
const OF_9_0_2: Format = Format { hashes_platform: true, ..OF_9_0 };

const LAST: u32 = u32::MAX;

/// Each row has the first and the last release of a format that is used without a probe.
const LISTED: [([u32; 3], [u32; 3], Format); 5] = [
    ([7, 7, 0], [7, 7, LAST], OF_7_7),
    ([8, 7, 0], [8, 7, LAST], OF_8_7),
    ([8, 8, 0], [8, 9, LAST], OF_8_8),
    ([9, 0, 0], [9, 0, 1], OF_9_0),
    ([9, 0, 2], [9, 3, LAST], OF_9_0_2),
];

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
    /// Returns the format of a release that needs no probe.
    pub(super) fn listed(release: &Release) -> Option<Self> {
        if !release.is_final() {
            return None;
        }
        let row = LISTED.iter().find(|(first, last, _)| (first..=last).contains(&&release.numbers()));
        row.map(|(.., format)| *format)
    }

    /// Tells whether lines stand in the order of use, and are checked in it. Otherwise they are sorted.
    pub(super) fn keeps_order(self) -> bool {
        self.mappings != Mappings::Lines
    }

    /// Returns every format that the probe tries.
    pub(super) fn candidates() -> Vec<Self> {
        let mut formats = Vec::new();
        for call in [CallForm::Fields, CallForm::Message, CallForm::EarlyMessage] {
            for mappings in [Mappings::CountedInHash, Mappings::Lines, Mappings::InHash] {
                formats.extend((0..8).map(|bits| Self {
                    call,
                    mappings,
                    has_flag_digest: bits & 1 != 0,
                    hashes_variables: bits & 2 != 0,
                    hashes_platform: bits & 4 != 0,
                    ..OF_7_7
                }));
            }
        }
        // On the way to Bazel 10 the number changed first, and then the other two, so a candidate may have any.
        for call in [CallForm::Fields, CallForm::Repr] {
            for hashes_link_support in [false, true] {
                formats.push(Self { version: 8, call, hashes_link_support, ..OF_9_0_2 });
            }
        }
        formats
    }
}

impl ContentsCacheUse {
    /// Tells whether a release has a repo contents cache, and whether that is on without a flag.
    pub(super) fn of(release: &Release) -> Self {
        if release.has(Feature::ContentsCacheByDefault) {
            Self::ByDefault
        } else if release.has(Feature::ContentsCache) {
            Self::WithFlag
        } else {
            Self::Never
        }
    }
}

impl Dialect {
    pub(super) fn of(release: &Release, format: Format, flags: StarlarkFlags) -> Self {
        let contents_cache = ContentsCacheUse::of(release);
        Self { format, flags, contents_cache, lock_format: release.lock_file_version() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_probe_can_find_every_listed_format() {
        let candidates = Format::candidates();
        assert!(LISTED.iter().all(|(.., format)| candidates.contains(format)));
    }
}
