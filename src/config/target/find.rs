//! Finds the Bazel that the user would run, from files alone where that can be done.

use std::path::{Path, PathBuf};

use super::bazelisk::Choice;
use super::{Bazelisk, Search, ask};
use crate::config::places::Places;
use crate::installation::Installation;
use crate::release::Release;
use crate::{programs, text};

const MAX_SCRIPT_SIZE: u64 = 64 << 10;

pub(super) struct Found {
    pub(super) installation: Installation,
    /// The path by which Bazelisk runs it, if Bazelisk is involved.
    pub(super) run_by_bazelisk: Option<PathBuf>,
}

/// Finds a supported Bazel of the `wanted` release. The error says why there is none.
pub(super) fn find(
    search: &Search,
    bazelisk: &Bazelisk,
    wanted: Option<&Release>,
    places: &Places,
) -> Result<Found, String> {
    let found = locate(search, bazelisk, wanted, places)?;
    let (program, release) = (found.installation.program.display(), &found.installation.release);
    match wanted {
        Some(wanted) if !wanted.admits(release) => {
            Err(format!("{program} is Bazel {release}, but the workspace asks for {wanted}"))
        }
        _ if !release.is_supported() => Err(format!("{program} is Bazel {release}, which is not supported")),
        _ => Ok(found),
    }
}

fn locate(
    search: &Search,
    bazelisk: &Bazelisk,
    wanted: Option<&Release>,
    places: &Places,
) -> Result<Found, String> {
    let directly = |installation| Found { installation, run_by_bazelisk: None };
    let as_download = |installation: Installation| Found {
        run_by_bazelisk: bazelisk.has_downloaded(&installation.program).then(|| installation.program.clone()),
        installation,
    };
    let choice_of_bazelisk = || match &bazelisk.choice {
        Choice::Program(program) => {
            Some(Found { installation: read(program, wanted)?, run_by_bazelisk: bazelisk.link_to(program) })
        }
        _ => bazelisk.download(wanted.filter(|release| release.is_exact())?).map(as_download),
    };
    if search.program.is_none()
        && let Some(found) = choice_of_bazelisk()
    {
        return Ok(found);
    }
    let name = match (&search.program, &bazelisk.choice) {
        (Some(program), _) | (None, Choice::Program(program)) => program,
        (None, _) => Path::new("bazel"),
    };
    let Some(program) = programs::named(name).find(|path| !programs::is_this_one(path)) else {
        return Err(match search.program {
            Some(_) => format!("there is no program {}", name.display()),
            None => "there is no bazel on the PATH; name one with --bazel".to_owned(),
        });
    };
    // A program that cannot be read as a Bazel is most likely Bazelisk.
    match read(&program, wanted).map(directly).or_else(choice_of_bazelisk) {
        Some(found) => Ok(found),
        None => ask::installation(search, bazelisk, &program, wanted, places.workspace_or_current())
            .map(as_download),
    }
}

/// Reads a program that is Bazel itself, or a script that names it.
fn read(program: &Path, wanted: Option<&Release>) -> Option<Installation> {
    Installation::open(program, program).or_else(|| behind_script(program, wanted))
}

/// Finds the Bazel that a script names by its path, or that lies beside it as Bazel's own installers leave it. Returns
/// `None` if there are several releases to choose from.
fn behind_script(script: &Path, wanted: Option<&Release>) -> Option<Installation> {
    let bytes = text::read_bytes(script, MAX_SCRIPT_SIZE).ok().filter(|bytes| bytes.starts_with(b"#!"))?;
    let text = String::from_utf8_lossy(&bytes);
    let real_script = script.canonicalize().ok()?;
    let words = text.split(|c: char| c.is_whitespace() || "\"'=;()".contains(c));
    let named = words.filter(|word| word.starts_with('/') && word.contains("bazel"));
    let mut candidates = Vec::from_iter(named.map(PathBuf::from));
    if text.contains("bazel-real") {
        candidates.extend(wanted.map(|release| real_script.with_file_name(format!("bazel-{release}"))));
        candidates.push(real_script.with_file_name("bazel-real"));
    }
    let mut found: Vec<_> = candidates
        .into_iter()
        .filter_map(|path| Installation::open(&path, script))
        .filter(|found| wanted.is_none_or(|wanted| wanted.admits(&found.release)))
        .collect();
    // If the script names both the program and its install base, the install base is kept, as it is quicker to read.
    found.sort_by_key(|found| (found.release.numbers(), !found.is_unpacked()));
    found.dedup_by(|one, other| one.release == other.release);
    if found.len() == 1 { found.pop() } else { None }
}
