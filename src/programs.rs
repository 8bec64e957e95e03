//! Finds programs as a shell does.

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};

use rustix::fs::Access;

/// Returns every program that `name` may mean. A bare name is looked for in each directory of the `PATH`, in order.
pub(crate) fn named(name: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let places = if name.as_os_str().as_bytes().contains(&b'/') {
        vec![name.to_owned()]
    } else {
        let directories = env::var_os("PATH");
        directories.iter().flat_map(env::split_paths).map(|directory| directory.join(name)).collect()
    };
    places.into_iter().filter_map(|place| path::absolute(place).ok()).filter(|place| is_program(place))
}

pub(crate) fn is_program(path: &Path) -> bool {
    path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok()
}

/// Tells whether `path` leads to the program that is running.
pub(crate) fn is_this_one(path: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    env::current_exe().is_ok_and(|ours| identity(&ours) == identity(path))
}
