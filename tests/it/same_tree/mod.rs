//! The unpacker and the patcher make the very tree that Bazel makes, or say that they do not.

mod archives;
mod patches;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use crate::support::{Bazel, Workspace, bazel_tests, sha256};

/// A rule's steps, and the files that they read.
#[derive(Default)]
struct Sample {
    steps: String,
    files: Vec<(String, Vec<u8>)>,
    /// What repofetch must name as unlike Bazel, if anything.
    difference: Option<&'static str>,
    /// A random sample may be either, and may fail.
    is_random: bool,
}

impl Sample {
    /// Adds a call of `ctx.METHOD` on a file, with further `arguments`.
    fn call(mut self, method: &str, name: &str, bytes: Vec<u8>, arguments: &str) -> Self {
        let path = format!("{}/{name}", &sha256(&bytes)[..12]);
        self.steps += &format!("ctx.{method}(Label('//:{path}'), {arguments})\n");
        self.files.push((path, bytes));
        self
    }

    fn extract(self, name: &str, members: &str, arguments: &str) -> Self {
        self.call("extract", name, archives::build(name, members), arguments)
    }

    fn differs(self, difference: &'static str) -> Self {
        Self { difference: Some(difference), ..self }
    }
}

/// Defines `@r0`, `@r1` and so on, fetches them, and checks what repofetch says of each. Returns the numbers of
/// those that it takes to be as in Bazel.
fn fetch_all(workspace: &Workspace, samples: &[Sample]) -> Vec<usize> {
    workspace.file("BUILD", "");
    for (number, sample) in samples.iter().enumerate() {
        sample.files.iter().for_each(|(path, bytes)| _ = workspace.file(path, bytes));
        workspace.rule(&format!("r{number}"), &format!("{}ctx.file('REPO.bazel')", sample.steps));
    }
    let names = Vec::from_iter((0..samples.len()).map(|number| format!("@r{number}")));
    let arguments =
        ["fetch", "--keep_going", "--verbose"].into_iter().chain(names.iter().map(String::as_str));
    let said = workspace.run(&Vec::from_iter(arguments)).stderr;
    let is_same = |number: &usize| {
        let Sample { steps, difference, is_random, .. } = &samples[*number];
        let is_made = tree_of(&workspace.output_base, *number).is_some();
        let note =
            said.lines().find(|line| line.contains("unlike Bazel") && line.contains(&format!("r{number} ")));
        assert!(is_made || *is_random, "r{number} fails:\n{steps}\n{said}");
        let is_as_expected =
            difference.map_or(note.is_none(), |what| note.is_some_and(|note| note.contains(what)));
        assert!(is_as_expected || *is_random, "r{number} should have {difference:?}, not {note:?}:\n{steps}");
        is_made && note.is_none()
    };
    (0..samples.len()).filter(is_same).collect()
}

/// All that a build could tell of each path in a repository.
fn tree_of(output_base: &Path, number: usize) -> Option<BTreeMap<String, String>> {
    let mut repositories =
        fs::read_dir(output_base.join("external")).ok()?.map(|entry| entry.unwrap().path());
    let is_it = |name: &str| name.rsplit(['~', '+']).next() == Some(&format!("r{number}"));
    let root = repositories.find(|path| is_it(path.to_str().unwrap()) && path.join("REPO.bazel").exists())?;
    let describe = |member: walkdir::DirEntry| {
        let (path, metadata) = (member.path(), member.path().symlink_metadata().unwrap());
        let (mode, modified) = (metadata.mode(), metadata.modified().unwrap());
        let facts = if metadata.is_symlink() {
            format!("-> {}", fs::read_link(path).unwrap().display()).replace(root.to_str().unwrap(), "ROOT")
        } else if metadata.is_dir() {
            format!("{mode:o}")
        } else {
            let is_fresh = modified > SystemTime::now() - Duration::from_secs(3600);
            let time = Some(modified).filter(|_| !is_fresh);
            format!("{mode:o} {} {time:?} {}", metadata.nlink(), fs::read(path).unwrap().escape_ascii())
        };
        (format!("{:?}", path.strip_prefix(&root).unwrap()), facts)
    };
    Some(walkdir::WalkDir::new(&root).into_iter().map(|member| describe(member.unwrap())).collect())
}

#[test]
fn what_bazel_treats_otherwise_is_named() {
    let workspace = Workspace::new();
    workspace.file(".bazelversion", "9.0.0");
    let mut samples = archives::samples(9);
    samples.extend(patches::samples());
    let stand_ins = crate::support::Release::named("9").stand_ins(&workspace.outside("modules"));
    workspace.file(".bazelrc", format!("common {}\n", stand_ins.join(" ")));
    fetch_all(&workspace, &samples);
}

bazel_tests!(all_else_is_as_in_bazel);
fn all_else_is_as_in_bazel(bazel: &Bazel) {
    let mut workspace = Workspace::new().with_bazel(bazel);
    workspace.set_env("TZ", "America/New_York");
    let rounds = std::env::var("REPOFETCH_ROUNDS").map_or(60, |rounds| rounds.parse().unwrap());
    let mut samples = archives::samples(bazel.release.major);
    samples.extend(patches::samples());
    let first_random = samples.len();
    for seed in 0..rounds {
        let rng = &mut fastrand::Rng::with_seed(seed);
        samples.extend(
            [archives::random(rng), patches::random(rng)].map(|sample| Sample { is_random: true, ..sample }),
        );
    }
    let same = fetch_all(&workspace, &samples);
    for kind in 0..2 {
        let compared =
            same.iter().filter(|number| **number >= first_random && (*number - first_random) % 2 == kind);
        let count = compared.count() as u64;
        // Many random layerings collide in a way that is refused, or named as a difference.
        assert!(count > rounds / 5, "only {count} random samples of kind {kind} are compared");
    }

    let names = Vec::from_iter(same.iter().map(|number| format!("--repo=@r{number}")));
    let arguments = ["fetch", "--keep_going"].into_iter().chain(names.iter().map(String::as_str));
    let said = workspace.bazel(&Vec::from_iter(arguments)).stderr;
    for number in same {
        let Sample { steps, files, .. } = &samples[number];
        let patches = files.iter().filter(|(path, _)| path.ends_with(".patch"));
        let patches = String::from_iter(patches.map(|(_, bytes)| String::from_utf8_lossy(bytes)));
        let theirs = tree_of(&workspace.bazel_output_base(), number);
        assert!(theirs.is_some(), "Bazel fails on r{number}:\n{steps}{patches}\n{said}");
        assert_eq!(tree_of(&workspace.output_base, number), theirs, "r{number}:\n{steps}{patches}");
    }
}
