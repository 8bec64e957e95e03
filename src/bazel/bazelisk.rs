//! What Bazelisk keeps, and what it does to the Bazel that it runs.

use std::env;
use std::ffi::OsStr;
use std::path::Path;

use super::Installation;
use crate::config::{Choice, Options};
use crate::release::Release;
use crate::text;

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

/// Bazelisk puts the folder of what it runs in front of the `PATH`, and some rules have that in their hash.
pub(super) fn add_to_path(options: &mut Options, program: &Path) {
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
