//! The forms of `MODULE.bazel.lock`. Bazel passes over a file whose `lockFileVersion` is not its own.

use super::{Certainty, Release};

/// One `lockFileVersion`, as one major release reads and writes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LockFormat {
    pub(crate) version: u32,
    /// The major and minor number of the first release that writes it.
    since: [u32; 2],
    /// This release is emulated if such a lock file is the only evidence.
    assumed: [u32; 3],
    /// Our hash of an extension's usages has been compared with that in files of this form.
    pub(crate) has_known_usages_digest: bool,
    /// Bazel keeps reproducible extensions' results in its output base, and we know how to write them.
    pub(crate) is_writable: bool,
    /// If this is true, recorded inputs are lines, as in a marker. Otherwise each kind has a table.
    pub(crate) has_input_lines: bool,
    pub(crate) has_facts_versions: bool,
    /// This is how the strings in tags are encoded when usages are hashed.
    pub(crate) tag_spelling: Spelling,
    /// This is how the strings in an extension's result are encoded.
    pub(crate) result_spelling: Spelling,
    pub(crate) none_attribute: NoneAttribute,
    /// Attributes that a rule does not declare, such as `tags`, are left out of a result.
    pub(crate) drops_undeclared_attributes: bool,
}

/// How the bytes of a string become the characters of JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spelling {
    Unicode,
    /// Each byte becomes one character.
    Bytes,
    /// The encoding is one of the other two, so only ASCII can be read and written safely.
    Unknown,
}

/// What an extension's result holds for an attribute that was given as `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoneAttribute {
    Default,
    Nothing,
    Unknown,
}

// These constants describe how a file is written. Its numbers are filled in by `FORMATS`.
const OF_7: LockFormat = LockFormat {
    version: 0,
    since: [0, 0],
    assumed: [0, 0, 0],
    has_known_usages_digest: true,
    is_writable: false,
    has_input_lines: false,
    has_facts_versions: false,
    tag_spelling: Spelling::Unicode,
    result_spelling: Spelling::Bytes,
    none_attribute: NoneAttribute::Default,
    drops_undeclared_attributes: false,
};

const OF_8: LockFormat = LockFormat { is_writable: true, tag_spelling: Spelling::Bytes, ..OF_7 };

const OF_8_8: LockFormat = LockFormat {
    has_input_lines: true,
    has_facts_versions: true,
    tag_spelling: Spelling::Unknown,
    result_spelling: Spelling::Unknown,
    none_attribute: NoneAttribute::Unknown,
    ..OF_8
};

const OF_9: LockFormat = LockFormat {
    has_input_lines: true,
    tag_spelling: Spelling::Unicode,
    result_spelling: Spelling::Unicode,
    none_attribute: NoneAttribute::Nothing,
    drops_undeclared_attributes: true,
    ..OF_8
};

const OF_9_2: LockFormat = LockFormat { has_facts_versions: true, ..OF_9 };

/// The formats are in the order of the releases that write them.
const FORMATS: [LockFormat; 10] = [
    OF_7.numbered(3, [7, 0], [7, 0, 2]).unproven(),
    OF_7.numbered(6, [7, 1], [7, 1, 2]).unproven(),
    OF_7.numbered(11, [7, 2], [7, 4, 1]),
    OF_7.numbered(13, [7, 5], [7, 7, 1]),
    OF_8.numbered(16, [8, 0], [8, 0, 1]).unproven(),
    OF_8.numbered(18, [8, 1], [8, 4, 2]).unproven(),
    OF_8.numbered(24, [8, 5], [8, 5, 0]),
    OF_8_8.numbered(28, [8, 8], [8, 9, 0]),
    OF_9.numbered(26, [9, 0], [9, 0, 0]),
    OF_9_2.numbered(28, [9, 2], [9, 3, 3]),
];

impl LockFormat {
    const fn numbered(self, version: u32, since: [u32; 2], assumed: [u32; 3]) -> Self {
        Self { version, since, assumed, ..self }
    }

    /// Marks a format that has not been compared with files of a real Bazel.
    const fn unproven(self) -> Self {
        Self { has_known_usages_digest: false, is_writable: false, ..self }
    }

    /// Describes a file of this version. One that is not listed is taken to be like the last one before it.
    pub(crate) fn of(version: u32, release: &Release) -> Self {
        let listed = release.lock_formats().find(|format| format.version == version);
        let nearest = listed.or_else(|| FORMATS.iter().rfind(|format| format.version <= version));
        match nearest.unwrap_or(&FORMATS[0]) {
            format if format.version == version => *format,
            format => Self { version, ..format.unproven() },
        }
    }
}

impl Release {
    /// Guesses which release wrote a lock file. `lists(module, version)` tells whether the file mentions that module
    /// version.
    pub(crate) fn of_lock_file(version: u32, lists: impl Fn(&str, &str) -> bool) -> Option<Self> {
        let version = FORMATS.iter().map(|format| format.version).filter(|known| *known <= version).max()?;
        let formats = FORMATS.iter().rev().filter(|format| format.version == version);
        let releases = Vec::from_iter(formats.map(|format| Self::named(format.assumed)));
        // Two major releases may write one version, but their `@bazel_tools` ask for different modules.
        let fits = |release: &&Self| {
            release
                .series()
                .tools_deps
                .iter()
                .any(|dep| dep.name == "protobuf" && lists(dep.name, dep.version))
        };
        match &releases[..] {
            [only] => Some(only.clone()),
            several => several.iter().find(fits).or(several.first()).cloned(),
        }
    }

    fn lock_formats(&self) -> impl DoubleEndedIterator<Item = &'static LockFormat> + use<> {
        let major = self.series().major;
        FORMATS.iter().filter(move |format| format.since[0] == major)
    }

    /// Returns the `lockFileVersion` that this release writes, as far as is known.
    pub(crate) fn lock_file_version(&self) -> u32 {
        let [major, minor, _] = self.numbers;
        self.lock_formats().rfind(|format| format.since <= [major, minor]).unwrap_or(&FORMATS[0]).version
    }

    /// Tells whether this release may have written a lock file of this version.
    pub(crate) fn reads_lock_file_version(&self, version: u32) -> bool {
        match self.certainty {
            Certainty::Exact => self.lock_file_version() == version,
            _ => self.lock_formats().any(|format| format.version == version),
        }
    }

    /// Tells whether this release surely ignores a lock file of this version. A release that is new to us may have a
    /// new version.
    pub(crate) fn ignores_lock_file_version(&self, version: u32) -> bool {
        let is_new_version = FORMATS.iter().all(|format| format.version < version);
        let may_be_new_release = !self.is_exact() || self.is_newer_than_known();
        !(self.reads_lock_file_version(version) || (is_new_version && may_be_new_release))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn release(text: &str) -> Release {
        text.parse().unwrap()
    }

    #[test]
    fn a_release_reads_its_own_version_and_only_a_new_release_may_have_a_new_one() {
        for (text, version) in [("9.0.0", 26), ("8.8.0", 28), ("8.x", 28), ("9.5.0", 30), ("10.0.0", 40)] {
            assert!(!release(text).ignores_lock_file_version(version), "{text} reads {version}");
        }
        for (text, version) in [("9.0.0", 30), ("9.1.0", 28), ("8.7.0", 28), ("8.9.0", 24), ("8.x", 26)] {
            assert!(release(text).ignores_lock_file_version(version), "{text} ignores {version}");
        }
    }

    #[test]
    fn the_modules_in_a_file_tell_two_releases_with_one_version_apart() {
        let writer = |version, protobufs: &[&str]| {
            Release::of_lock_file(version, |_, listed| protobufs.contains(&listed)).unwrap().to_string()
        };
        assert_eq!(writer(28, &["29.0"]), "8.9.0");
        assert_eq!(writer(28, &["29.0", "33.4"]), "9.3.3");
        assert_eq!([writer(30, &[]), writer(18, &[])], ["9.3.3", "8.4.2"]);
    }
}
