//! The files of `@bazel_tools`: those of the user's Bazel, or else our own, which are part of the binary.

use std::borrow::Cow;
use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::digest::{Digest, Fingerprint};

/// Each file's path within the repository, and its contents.
const OWN_FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/rules.rs"));

/// Ours stand in for the rules that some releases of Bazel have in Java.
const NATIVE_RULES: [&str; 2] = ["tools/build_defs/repo/host.bzl", "tools/build_defs/repo/local.bzl"];

/// What a Bazel program carries for `@bazel_tools` and for `WORKSPACE`.
pub(crate) trait Embedded: Send + Sync {
    /// Differs between any two builds of Bazel.
    fn identity(&self) -> Digest;

    /// A file of `@bazel_tools`, if there is one at that path.
    fn tool(&self, path: &str) -> io::Result<Option<Vec<u8>>>;

    /// Writes a top directory of the install base, such as `embedded_tools`, to `root`.
    fn unpack(&self, directory: &str, root: &Path) -> io::Result<()>;

    /// The Starlark that Bazel puts after the user's `WORKSPACE`.
    fn workspace_additions(&self) -> io::Result<String>;
}

#[derive(Clone, Default)]
pub(crate) enum Tools {
    #[default]
    Own,
    OfBazel(Arc<dyn Embedded>),
}

impl Tools {
    pub(crate) fn bazel(&self) -> Option<&dyn Embedded> {
        if let Self::OfBazel(bazel) = self { Some(&**bazel) } else { None }
    }

    pub(crate) fn identity(&self) -> Digest {
        let mut fingerprint = Fingerprint::new("bazel_tools");
        for (name, contents) in OWN_FILES {
            fingerprint.field(name).field(contents);
        }
        self.bazel().inspect(|bazel| _ = fingerprint.field(bazel.identity().0));
        fingerprint.finish()
    }

    pub(crate) fn file(&self, path: &str) -> io::Result<Option<Cow<'static, [u8]>>> {
        let own = || OWN_FILES.iter().find(|(name, _)| *name == path).map(|(_, bytes)| Cow::Borrowed(*bytes));
        let Some(bazel) = self.bazel() else { return Ok(own()) };
        Ok(bazel.tool(path)?.map(Cow::Owned).or_else(|| own().filter(|_| NATIVE_RULES.contains(&path))))
    }

    /// Whether the file is Bazel's own text, which Bazel's hashes cover.
    pub(super) fn is_from_bazel(&self, path: &str) -> bool {
        self.bazel().is_some_and(|bazel| {
            !NATIVE_RULES.contains(&path) || bazel.tool(path).is_ok_and(|file| file.is_some())
        })
    }

    /// Writes every file below `root`, which must be empty.
    pub(crate) fn unpack(&self, root: &Path) -> anyhow::Result<()> {
        if let Some(bazel) = self.bazel() {
            return Ok(bazel.unpack("embedded_tools", root)?);
        }
        for (file, contents) in OWN_FILES {
            fs_err::write(crate::tree::writable_path(root, &root.join(file))?, contents)?;
        }
        Ok(())
    }
}
