//! Small JSON files in which one run leaves something for the next. Losing one only costs time.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::best_effort::best_effort;

pub(crate) struct StateFile(PathBuf);

impl StateFile {
    pub(crate) fn at(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    /// Returns `None` if the file is absent, or holds something else, as after a crash or from another release.
    pub(crate) fn load<T: DeserializeOwned>(&self) -> Option<T> {
        let what = format_args!("read {}", self.0.display());
        let bytes = match std::fs::read(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return None,
            read => best_effort(what, read)?,
        };
        // The parser's own message may quote the file, which may hold a secret.
        let place = |error: serde_json::Error| format!("it is malformed at column {}", error.column());
        best_effort(what, serde_json::from_slice(&bytes).map_err(place))
    }

    /// Writes the file, and makes its directory if need be. A failure is only logged.
    pub(crate) fn save(&self, value: &impl Serialize) {
        let write = || -> std::io::Result<()> {
            std::fs::create_dir_all(self.0.parent().unwrap_or(&self.0))?;
            std::fs::write(&self.0, serde_json::to_vec(value)?)
        };
        best_effort(format_args!("write {}", self.0.display()), write());
    }
}
