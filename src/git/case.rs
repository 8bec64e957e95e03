//! On a file system that ignores case, a checkout merges names that the commit keeps apart.

use std::collections::HashMap;
use std::iter::once;

use super::repository::Repository;
use crate::best_effort::best_effort;

/// Returns a path that the commit has in two spellings, if the file system has merged them.
pub(super) fn merged_name(repository: &Repository) -> Option<String> {
    // `git init` tries the file system, and writes this into the clone's own configuration.
    if repository.output(&["config", "--bool", "core.ignorecase"]).ok()? != "true" {
        return None;
    }
    let index = repository.output(&["ls-files", "-z", "--recurse-submodules"]);
    let index = best_effort("list the files of a git checkout", index)?;
    spelt_twice(index.split('\0')).map(str::to_owned)
}

fn spelt_twice<'a>(paths: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let mut spellings = HashMap::new();
    let mut names =
        paths.flat_map(|path| path.match_indices('/').map(|(end, _)| &path[..end]).chain(once(path)));
    names.find(|name| spellings.entry(name.to_lowercase()).or_insert(*name) != name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_and_directories_count_alike() {
        for (paths, merged) in
            [("a/b a/c A.h", None), ("a/xt_MARK.h a/xt_mark.h", Some("a/xt_mark.h")), ("É/a é/b", Some("é"))]
        {
            assert_eq!(spelt_twice(paths.split(' ')), merged);
        }
    }
}
