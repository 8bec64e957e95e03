//! Hints for a user who types one of Bazel's flags or commands.

/// Each row has flags of Bazel or of other tools, and our flag that does the same.
const COUNTERPARTS: [(&[&str], &str); 9] = [
    (&["-j", "--jobs", "--loading_phase_threads"], "--fetch_jobs=COUNT"),
    (
        &["--remote_cache", "--remote_downloader", "--experimental_remote_downloader"],
        "--remote_repository_cache=URL",
    ),
    (&["--remote_upload_local_results"], "--remote_repository_cache_upload"),
    (&["--disk_cache", "--cache", "--cache_dir"], "--repository_cache=DIR"),
    (&["--platforms", "--host_platform", "--cpu"], "--platform=OS/ARCH"),
    (&["--nofetch", "--offline"], "--repository_disable_download"),
    (&["--verbose_failures", "--announce_rc", "-s", "--subcommands"], "--verbose"),
    (&["--noshow_progress", "--ui_event_filters"], "--quiet"),
    (&["--output"], "--json"),
];

/// Each row has commands of Bazel that we lack, and what to run instead.
const COMMANDS: [(&[&str], &str); 3] = [
    (&["build", "test", "coverage", "query", "cquery", "aquery", "info", "shutdown"], "`repofetch bazel {}`"),
    (&["sync"], "`repofetch fetch --all`"),
    (&["mod"], "`repofetch modules` or `repofetch graph`"),
];

/// Returns the error for an unknown flag, if one of the `known` flags does the same.
pub(super) fn for_flag<'a>(written: &str, mut known: impl Iterator<Item = &'a str>) -> Option<String> {
    let is_jobs = written.strip_prefix("-j").is_some_and(|count| count.parse::<u32>().is_ok());
    let written = if is_jobs { "-j" } else { written };
    let (_, ours) = COUNTERPARTS.iter().find(|(theirs, _)| theirs.contains(&written))?;
    let name = ours.trim_start_matches('-').split('=').next()?;
    known
        .any(|known| known == name)
        .then(|| format!("`{written}` is not a flag of repofetch; did you mean {ours}?"))
}

pub(super) fn for_command(written: &str) -> Option<String> {
    let (_, ours) = COMMANDS.iter().find(|(theirs, _)| theirs.contains(&written))?;
    Some(format!("`{written}` is a command of Bazel's; did you mean {}?", ours.replace("{}", written)))
}
