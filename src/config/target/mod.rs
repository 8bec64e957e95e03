//! Decides which Bazel and which release a command emulates. No other place decides that.

mod ask;
mod bazelisk;
mod find;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow};

use self::bazelisk::Bazelisk;
use super::Usage;
use super::places::Places;
use crate::best_effort::best_effort;
use crate::installation::Installation;
use crate::interrupt::Interrupt;
use crate::release::{OLDEST_MAJOR, Release};
use crate::workspace::lock_file_writer;

/// The release that is emulated, and the user's Bazel of that release.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) release: Release,
    /// The error says why no Bazel was found.
    pub(crate) installation: Result<Arc<Installation>, String>,
    /// The workspace's script that Bazelisk would run in Bazel's place, such as `tools/bazel`.
    pub(crate) wrapper: Option<PathBuf>,
    /// The directory in which what was learnt about a program is remembered.
    pub(crate) memory: Option<PathBuf>,
    /// The directory that Bazelisk would put in front of the `PATH`.
    pub(super) path_prefix: Option<PathBuf>,
}

/// Whether a command may run Bazel, or a script that stands in its place, to learn what files do not tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RunBazel {
    Never,
    IfNeeded,
}

/// What the flags say about where to look. They are read before any rc line that depends on the release.
pub(super) struct Search {
    /// This is the value of `--bazel_version`.
    pub(super) release: Option<Release>,
    /// This is an absolute path, or a bare name to look for on the `PATH`.
    pub(super) program: Option<PathBuf>,
    /// The launcher runs a download itself if it finds no program, and then Bazelisk is not involved.
    pub(super) bypasses_bazelisk: bool,
    pub(super) reads_lock_file: bool,
    /// This is the value of `--install_base`, where the files of the program lie unpacked.
    pub(super) install_base: Option<PathBuf>,
    pub(super) startup_options: Vec<OsString>,
    /// The directory in which what was learnt about a program is remembered.
    pub(super) state_directory: Option<PathBuf>,
    pub(super) run_bazel: RunBazel,
    pub(super) interrupt: Interrupt,
}

impl Search {
    /// Finds Bazel, and takes the release from the first that gives one: `--bazel_version`, Bazelisk's choice, the
    /// Bazel that was found, or the lock file.
    pub(super) fn decide(&self, places: &Places) -> Result<Target> {
        let (bazelisk, wanted) = self.named_release(places)?;
        let mut target = Target {
            release: Release::default(),
            installation: Err(String::new()),
            wrapper: bazelisk.wrapper.clone(),
            memory: self.state_directory.clone(),
            path_prefix: None,
        };
        match find::find(self, &bazelisk, wanted.as_ref(), places) {
            Ok(find::Found { mut installation, run_by_bazelisk }) => {
                if let Some(directory) = &self.install_base {
                    installation.read_from_install_base(directory);
                }
                installation.use_label_of_server(self.state_directory.as_deref());
                let (program, release) = (installation.program.display(), &installation.release);
                tracing::debug!(%program, %release, wrapper = ?target.wrapper, "found Bazel");
                if !self.bypasses_bazelisk {
                    target.path_prefix = run_by_bazelisk.and_then(|program| bazelisk.path_prefix(&program));
                }
                target.release = installation.release.clone();
                target.installation = Ok(Arc::new(installation));
            }
            Err(reason) => {
                let by_lock_file = || match &places.workspace {
                    Some(workspace) if self.reads_lock_file => lock_file_writer(workspace),
                    _ => None,
                };
                target.release = wanted.or_else(by_lock_file).unwrap_or_default();
                target.installation = Err(reason);
            }
        }
        Ok(target)
    }

    fn named_release(&self, places: &Places) -> Result<(Bazelisk, Option<Release>)> {
        let bazelisk = Bazelisk::read(places);
        if let Some(release) = &self.release {
            if !release.is_supported() {
                return Err(Usage::error(too_old("--bazel_version", release)));
            }
            let bazelisk = best_effort("read Bazelisk's settings", bazelisk).unwrap_or_default();
            return Ok((bazelisk, Some(release.clone())));
        }
        let bazelisk = bazelisk?;
        match bazelisk.release()? {
            Some(release) if !release.is_supported() => Err(anyhow!(too_old(&bazelisk.source, &release))),
            release => Ok((bazelisk, release)),
        }
    }
}

fn too_old(source: &str, release: &Release) -> String {
    format!(
        "{source} names Bazel {release}, which is not supported: repofetch follows Bazel {OLDEST_MAJOR} and \
         later\n  To fetch as Bazel {OLDEST_MAJOR} would, pass --bazel_version={OLDEST_MAJOR}.x"
    )
}
