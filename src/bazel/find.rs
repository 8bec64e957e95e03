//! Finds the Bazel that the user would run, from files alone where that can be done.

use std::env;
use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Installation, NOTES, Obstacle, ask};
use crate::config::{Choice, Options};
use crate::interp::Tools;
use crate::interrupt::Interrupt;
use crate::release::Release;
use crate::text;
use crate::workspace::named_release;

const MAX_SCRIPT_SIZE: u64 = 64 << 10;

#[derive(Clone, Copy)]
pub(crate) enum Purpose<'a> {
    /// Runs no program, and wants a Bazel only if a release or a program is named.
    Fetch,
    /// The result is for Bazel, so the one at hand serves, and is asked if need be.
    ForBazel(&'a Interrupt),
}

/// Finds the user's Bazel, and has `options` emulate its release and run its `@bazel_tools`.
pub(crate) fn adopt(options: &mut Options, purpose: Purpose) -> Result<Arc<Installation>, Obstacle> {
    let mut installation = find(options, purpose).map_err(Obstacle::NoBazel)?;
    installation.take_label_of_server(&options.output_base.join(NOTES));
    tracing::debug!(program = %installation.program.display(), release = %installation.release, "found Bazel");
    add_bazelisk_path(options, &installation.program);
    let installation = Arc::new(installation);
    options.resolution.has_bazel = true;
    options.resolution.release = Some(installation.release.clone());
    options.tools = Tools::OfBazel(Arc::clone(&installation) as _);
    Ok(installation)
}

/// Bazelisk puts the folder of what it runs in front of the `PATH`, and some rules have that in their hash.
fn add_bazelisk_path(options: &mut Options, program: &Path) {
    let is_download = options.bazel.bazelisk.home.as_ref().is_some_and(|home| program.starts_with(home));
    let name = OsStr::new("PATH");
    let path =
        options.env.get(name).filter(|path| is_download && options.network.env.get(name) == Some(path));
    // With this variable, we are the wrapper that Bazelisk ran.
    let Some(path) = path.filter(|_| !options.network.env.contains_key(OsStr::new("BAZEL_REAL"))) else {
        return;
    };
    let wrapper = Some(options.workspace.join("tools/bazel")).filter(|wrapper| wrapper.is_file());
    let folder = wrapper.as_deref().unwrap_or(program).parent().map(Path::to_owned);
    if let Ok(path) = env::join_paths(folder.into_iter().chain(env::split_paths(path))) {
        options.env.insert(name.to_owned(), path);
    }
}

fn find(options: &Options, purpose: Purpose) -> Result<Installation, String> {
    let wanted = named_release(&options.workspace, &options.resolution);
    let chosen = match &options.bazel.bazelisk.choice {
        Choice::Program(program) => Some(program),
        _ => None,
    };
    let given = options.bazel.program.as_ref();
    if wanted.is_none() && given.or(chosen).is_none() && matches!(purpose, Purpose::Fetch) {
        return Err("no release is named; write one in .bazelversion".to_owned());
    }
    let exact = wanted.as_ref().filter(|release| release.is_exact());
    if given.or(chosen).is_none()
        && let Some(found) = exact.and_then(|release| downloaded(options, release))
    {
        return Ok(found);
    }
    let name = given.or(chosen).map_or(Path::new("bazel"), PathBuf::as_path);
    let program = locate(name).ok_or_else(|| match given {
        Some(_) => format!("there is no program {}", name.display()),
        None => "there is no bazel on the PATH; name one with --bazel".to_owned(),
    })?;
    let found = Installation::open(&program, &program)
        .or_else(|| behind_script(&program, wanted.as_ref()))
        .or_else(|| Installation::open(chosen?, &program))
        .or_else(|| downloaded(options, exact?))
        .map_or_else(|| ask::installation(options, &program, wanted.as_ref(), purpose), Ok)?;
    match wanted {
        Some(wanted) if !wanted.admits(&found.release) => Err(format!(
            "{} is Bazel {}, but the workspace asks for {wanted}",
            program.display(),
            found.release
        )),
        _ => Ok(found),
    }
}

/// A bare name is looked for on the `PATH`, where we ourselves do not count.
fn locate(name: &Path) -> Option<PathBuf> {
    let ours = env::current_exe().ok();
    let is_program = |path: &PathBuf| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
            && path.canonicalize().ok() != ours
    };
    if name.is_absolute() {
        return Some(name.to_owned()).filter(is_program);
    }
    env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(name)).find(is_program)
}

/// The release among Bazelisk's downloads, in either of its layouts.
pub(super) fn downloaded(options: &Options, release: &Release) -> Option<Installation> {
    let bazelisk = &options.bazel.bazelisk;
    let downloads = bazelisk.home.as_ref()?.join("downloads");
    let source = match (&bazelisk.base_url, &bazelisk.choice) {
        (Some(url), _) => url.replace(|c: char| !c.is_ascii_alphanumeric(), "-"),
        (None, Choice::Version { fork: Some(fork), .. }) => fork.clone(),
        (None, _) => "bazelbuild".to_owned(),
    };
    let os = if cfg!(target_os = "macos") { "darwin" } else { env::consts::OS };
    let arch = if cfg!(target_arch = "aarch64") { "arm64" } else { env::consts::ARCH };
    let programs = ["bazel", "bazel_nojdk"].into_iter().flat_map(|flavor| {
        let name = format!("{flavor}-{release}-{os}-{arch}");
        let hash = text::read(&downloads.join("metadata").join(&source).join(&name)).ok();
        let by_hash = hash.map(|hash| downloads.join("sha256").join(hash.trim()));
        by_hash.into_iter().chain([downloads.join(&source).join(name)]).map(|folder| folder.join("bin/bazel"))
    });
    programs
        .filter_map(|program| Installation::open(&program, &program))
        .find(|found| release.admits(&found.release))
}

/// The one Bazel that a script names by its path, or that lies beside it as Bazel's own installers leave it.
fn behind_script(script: &Path, wanted: Option<&Release>) -> Option<Installation> {
    let bytes = text::read_bytes(script, MAX_SCRIPT_SIZE).ok().filter(|bytes| bytes.starts_with(b"#!"))?;
    let (text, real) = (String::from_utf8_lossy(&bytes), script.canonicalize().ok()?);
    let words = text.split(|c: char| c.is_whitespace() || "\"'=;()".contains(c));
    let named = words.filter(|word| word.starts_with('/') && word.contains("bazel")).map(PathBuf::from);
    let versioned = wanted.map(|release| format!("bazel-{release}"));
    let beside =
        versioned.into_iter().chain(["bazel-real".to_owned()]).filter(|_| text.contains("bazel-real"));
    let mut found: Vec<_> = (named.chain(beside.map(|name| real.with_file_name(name))))
        .filter_map(|path| Installation::open(&path, script))
        .filter(|found| wanted.is_none_or(|wanted| wanted.admits(&found.release)))
        .collect();
    // Where it names both the program and its install base, the latter is quicker to read.
    found.sort_by_key(|found| (found.release.numbers(), !found.is_unpacked()));
    found.dedup_by(|one, other| one.release == other.release);
    found.pop().filter(|_| found.is_empty())
}
