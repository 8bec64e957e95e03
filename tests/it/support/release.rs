//! A release of Bazel, which need not be installed.

use std::fs;
use std::path::Path;

#[derive(Clone, Debug)]
pub struct Release {
    pub version: String,
    pub major: u32,
}

impl Release {
    /// `name` is a version, or a major number, which stands for its first line in `testdata/bazel-releases.txt`.
    pub fn named(name: &str) -> Self {
        let mut listed = include_str!("../../../testdata/bazel-releases.txt").lines();
        let version = listed.find(|version| version.starts_with(&format!("{name}."))).unwrap_or(name);
        Self { version: version.to_owned(), major: version.split('.').next().unwrap().parse().unwrap() }
    }

    /// Writes an empty module below `scratch` for each dependency of `@bazel_tools`, and gives the flags that use them.
    pub fn stand_ins(&self, scratch: &Path) -> Vec<String> {
        let always = "buildozer platforms protobuf rules_cc rules_java rules_license rules_python zlib";
        let more = match self.major {
            7 => "apple_support rules_proto",
            8 => "bazel_features rules_proto rules_shell",
            _ => "apple_support rules_shell",
        };
        let stand_in = |name: &str| {
            let folder = scratch.join("stand-ins").join(name);
            if !folder.exists() {
                fs::create_dir_all(&folder).unwrap();
                fs::write(folder.join("MODULE.bazel"), format!("module(name = \"{name}\")\n")).unwrap();
            }
            format!("--override_module={name}={}", folder.display())
        };
        always.split(' ').chain(more.split(' ')).map(stand_in).collect()
    }
}
