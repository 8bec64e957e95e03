//! Finds the Bazel that the user would run, from files alone where that can be done.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::ask::{self, Purpose};
use super::bazelisk::{add_to_path, downloaded};
use super::{Installation, NOTES, Obstacle};
use crate::config::{Choice, Options};
use crate::interp::Tools;
use crate::interrupt::Interrupt;
use crate::release::Release;
use crate::workspace::named_release;
use crate::{programs, text};

const MAX_SCRIPT_SIZE: u64 = 64 << 10;

/// Finds the user's Bazel, and has `options` emulate its release and run its `@bazel_tools`.
pub(crate) fn adopt(
    options: &mut Options,
    purpose: Purpose,
    interrupt: &Interrupt,
) -> Result<Arc<Installation>, Obstacle> {
    let mut installation = find(options, purpose, interrupt).map_err(Obstacle::NoBazel)?;
    installation.take_label_of_server(&options.output_base.join(NOTES));
    tracing::debug!(program = %installation.program.display(), release = %installation.release, "found Bazel");
    add_to_path(options, &installation.program);
    let installation = Arc::new(installation);
    options.resolution.has_bazel = true;
    options.resolution.release = Some(installation.release.clone());
    options.tools = Tools::OfBazel(Arc::clone(&installation) as _);
    Ok(installation)
}

fn find(options: &Options, purpose: Purpose, interrupt: &Interrupt) -> Result<Installation, String> {
    let wanted = named_release(&options.workspace, &options.resolution);
    let chosen = match &options.bazel.bazelisk.choice {
        Choice::Program(program) => Some(program),
        _ => None,
    };
    let given = options.bazel.program.as_ref();
    if wanted.is_none() && given.or(chosen).is_none() && purpose == Purpose::Fetch {
        return Err("no release is named; write one in .bazelversion".to_owned());
    }
    let exact = wanted.as_ref().filter(|release| release.is_exact());
    if given.or(chosen).is_none()
        && let Some(found) = exact.and_then(|release| downloaded(options, release))
    {
        return Ok(found);
    }
    let name = given.or(chosen).map_or(Path::new("bazel"), PathBuf::as_path);
    let program =
        programs::named(name).find(|path| !programs::is_this_one(path)).ok_or_else(|| match given {
            Some(_) => format!("there is no program {}", name.display()),
            None => "there is no bazel on the PATH; name one with --bazel".to_owned(),
        })?;
    let found = Installation::open(&program, &program)
        .or_else(|| behind_script(&program, wanted.as_ref()))
        .or_else(|| Installation::open(chosen?, &program))
        .or_else(|| downloaded(options, exact?))
        .map_or_else(|| ask::installation(options, &program, wanted.as_ref(), purpose, interrupt), Ok)?;
    match wanted {
        Some(wanted) if !wanted.admits(&found.release) => Err(format!(
            "{} is Bazel {}, but the workspace asks for {wanted}",
            program.display(),
            found.release
        )),
        _ => Ok(found),
    }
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
