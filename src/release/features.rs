//! Behaviour that began with some release, or ended with one.

/// Which releases have something.
#[derive(Clone, Copy)]
pub(super) struct Releases {
    /// Major and minor number of the first to have it, oldest first. A later major release has it
    /// from its start, unless it has an entry of its own.
    first: &'static [[u32; 2]],
    /// The first major release to lack it again.
    end: u32,
}

pub(super) const ALL: Releases = since(&[[0, 0]]);
pub(super) const NONE: Releases = since(&[]);

pub(super) const fn since(first: &'static [[u32; 2]]) -> Releases {
    Releases { first, end: u32::MAX }
}

impl Releases {
    pub(super) const fn before(self, major: u32) -> Self {
        Self { end: major, ..self }
    }

    pub(super) fn include(self, [major, minor, _]: [u32; 3]) -> bool {
        let first = self.first.iter().rfind(|[first_major, _]| *first_major <= major);
        major < self.end && first.is_some_and(|first| [major, minor] >= *first)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Feature {
    /// `--action_env` reaches repository rules.
    ActionEnvForRules,
    /// `WORKSPACE` is followed by the calls of a `rules_java` that is built in.
    BuiltinJava,
    /// There is a repo contents cache, if only behind a flag.
    ContentsCache,
    /// The result of a download has `size_bytes`.
    DownloadSize,
    /// Compatibility levels count for nothing.
    IgnoredLevels,
    /// The level of a dependency with `repo_name = None` must agree too.
    LevelsOfNodeps,
    /// `--override_repository` reads a name without `+` as one of the root module's.
    OverridesByApparentName,
    /// The arguments of a module's override go to its rule as they are.
    OverridesPassedOn,
    /// A hunk applies though two lines of its context differ at each end.
    PatchFuzz,
    /// The patches of a registry's git source are applied, not passed over.
    PatchedGitSources,
    /// `repr` of a path has quotes.
    QuotedPaths,
    /// Strings are UTF-8. Before, `strip`, `json.decode`, `file` and `template` took them for Latin-1.
    Utf8Strings,
}

impl Feature {
    pub(super) fn releases(self) -> Releases {
        match self {
            Self::ActionEnvForRules => ALL.before(9),
            Self::BuiltinJava => since(&[[7, 0]]).before(8),
            Self::ContentsCache => since(&[[8, 3]]),
            Self::DownloadSize => since(&[[9, 3]]),
            Self::IgnoredLevels => since(&[[8, 6], [9, 1]]),
            Self::LevelsOfNodeps => since(&[[8, 5]]),
            Self::OverridesByApparentName => since(&[[9, 0]]),
            Self::PatchFuzz => since(&[[9, 1]]),
            Self::PatchedGitSources => since(&[[8, 8], [9, 1]]),
            Self::OverridesPassedOn | Self::QuotedPaths | Self::Utf8Strings => since(&[[8, 0]]),
        }
    }
}
