//! Behaviour that began with some release, or ended with one.

/// A set of releases, such as those that have a feature.
#[derive(Clone, Copy)]
pub(super) struct Releases {
    /// These are the major and minor numbers of the first release in each series to have it, oldest first. A later
    /// series without an entry has it from its start.
    first: &'static [[u32; 2]],
    /// The last minor release in `first` has it only from this patch release on.
    patch: u32,
    /// From this major release on, it is gone again.
    end: u32,
}

pub(super) const ALL: Releases = since(&[[0, 0]]);
pub(super) const NONE: Releases = since(&[]);

pub(super) const fn since(first: &'static [[u32; 2]]) -> Releases {
    Releases { first, patch: 0, end: u32::MAX }
}

impl Releases {
    pub(super) const fn before(self, major: u32) -> Self {
        Self { end: major, ..self }
    }

    const fn starting_with_patch(self, patch: u32) -> Self {
        Self { patch, ..self }
    }

    pub(super) fn include(self, [major, minor, patch]: [u32; 3]) -> bool {
        if self.first.last() == Some(&[major, minor]) && patch < self.patch {
            return false;
        }
        let first = self.first.iter().rfind(|[first_major, _]| *first_major <= major);
        major < self.end && first.is_some_and(|first| [major, minor] >= *first)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Feature {
    /// `--action_env` reaches repository rules.
    ActionEnvForRules,
    /// Archives may end in `.br`. The release that brought this is not known, so it is taken to be a late one.
    BrotliArchives,
    /// `WORKSPACE` is followed by the calls of a `rules_java` that is built in.
    BuiltinJava,
    /// On Linux, the default output root follows `XDG_CACHE_HOME`.
    CacheHomeOnLinux,
    /// On macOS, the default output root follows `XDG_CACHE_HOME`.
    CacheHomeOnMacos,
    /// A repository rule has the attributes that every rule of the build language has, such as `visibility`.
    CommonAttributes,
    /// An rc file may have `try-import-if-bazel-version`.
    ConditionalImports,
    /// There is a repo contents cache, if only behind a flag.
    ContentsCache,
    /// The repo contents cache is on unless a flag turns it off.
    ContentsCacheByDefault,
    /// Listing or watching a directory first records that it is one. That 8.9 does so is a guess, and harmless.
    DirectoriesRecorded,
    /// The result of a download that failed has `error`.
    DownloadError,
    /// `splitlines` does not take the byte 0x85 for a line end.
    WholeLines,
    /// `repr` of a label in the main repository starts with `@@`.
    FullLabelRepr,
    /// A module that depends on itself is an error.
    NoSelfDependency,
    /// A download from this machine needs neither TLS nor a checksum.
    PlainHttpToLocalhost,
    /// The result of a download has `size_bytes`.
    DownloadSize,
    /// Compatibility levels are ignored.
    IgnoredLevels,
    /// The compatibility level of a dependency with `repo_name = None` must agree too.
    LevelsOfNodeps,
    /// On macOS, the default output root is in the home directory.
    OutputRootInLibrary,
    /// `--override_repository` reads a name without `+` as one of the root module's.
    OverridesByApparentName,
    /// The arguments of a module's override go to its rule as they are.
    OverridesPassedOn,
    /// A hunk applies though two lines of its context differ at each end.
    PatchFuzz,
    /// The patcher obeys `\ No newline at end of file`. Earlier releases end the file's diff at that line.
    PatchNewlineMarkers,
    /// The patches of a registry's git source are applied, not passed over.
    PatchedGitSources,
    /// `--downloader_config` needs no `experimental_` in front.
    PlainDownloaderConfig,
    /// `repr` of a path has quotes.
    QuotedPaths,
    /// A download fails if its credential helper does.
    RequiredHelpers,
    /// The rc files that `$BAZELRC` names are read.
    RcFilesInVariable,
    /// A line such as `startup:linux` applies on that system.
    StartupForSystem,
    /// An archive may be a 7z file, or one compressed file.
    SevenZipAndSingleFiles,
    /// Strings are UTF-8. Before, `strip`, `json.decode`, `file` and `template` took them for Latin-1.
    Utf8Strings,
    /// Archives may end in `.whl`.
    WheelArchives,
    /// A tree that moves to the contents cache has its absolute links into itself made relative.
    RelativeLinksInContentsCache,
    /// A client that has waited for the output base's lock starts over if the file was replaced meanwhile.
    ReopenedLock,
    /// Every label that becomes a path is watched, whatever `watch` says.
    WatchedLabels,
}

impl Feature {
    pub(super) fn releases(self) -> Releases {
        match self {
            Self::ActionEnvForRules => ALL.before(9),
            Self::BrotliArchives | Self::RequiredHelpers => since(&[[10, 0]]),
            Self::BuiltinJava => since(&[[7, 0]]).before(8),
            Self::CacheHomeOnLinux => since(&[[7, 2]]),
            Self::CacheHomeOnMacos => since(&[[8, 4]]),
            Self::CommonAttributes => ALL.before(9),
            Self::DownloadError
            | Self::FullLabelRepr
            | Self::NoSelfDependency
            | Self::PlainHttpToLocalhost => since(&[[10, 0]]),
            Self::WholeLines => since(&[[8, 7], [9, 1]]),
            Self::DirectoriesRecorded => since(&[[8, 9], [9, 3]]),
            Self::ConditionalImports => since(&[[8, 7]]),
            Self::ContentsCacheByDefault | Self::OutputRootInLibrary | Self::RcFilesInVariable => {
                since(&[[9, 0]])
            }
            Self::StartupForSystem => since(&[[9, 0]]).starting_with_patch(2),
            Self::ContentsCache | Self::WheelArchives => since(&[[8, 3]]),
            Self::DownloadSize | Self::PatchNewlineMarkers => since(&[[9, 3]]),
            Self::IgnoredLevels => since(&[[8, 6], [9, 1]]),
            Self::LevelsOfNodeps => since(&[[8, 5]]),
            Self::OverridesByApparentName | Self::SevenZipAndSingleFiles => since(&[[9, 0]]),
            Self::PlainDownloaderConfig => since(&[[8, 2]]),
            Self::PatchFuzz => since(&[[9, 1]]),
            Self::PatchedGitSources => since(&[[8, 8], [9, 1]]),
            Self::RelativeLinksInContentsCache => since(&[[8, 8], [9, 0]]).starting_with_patch(1),
            Self::ReopenedLock => since(&[[8, 7]]),
            Self::WatchedLabels => ALL.before(8),
            Self::OverridesPassedOn | Self::QuotedPaths | Self::Utf8Strings => since(&[[8, 0]]),
        }
    }
}
