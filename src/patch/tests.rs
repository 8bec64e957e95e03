use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn options(strip: usize, fuzz: usize) -> Options {
    Options { strip, fuzz, bazel_skips_markers: false }
}

fn patched(text: &str, hunks: &str, fuzz: usize) -> Result<String, String> {
    let patch = format!("--- a/f\n+++ b/f\n{hunks}");
    apply_to_file(patch.as_bytes(), &options(1, fuzz), "f", text.as_bytes())
        .map(|bytes| String::from_utf8(bytes).unwrap())
        .map_err(|error| error.to_string())
}

#[test]
fn the_nearest_match_wins() {
    assert_eq!(patched("x\n2\n3\n4\nx\n", "@@ -4 +4 @@\n-x\n+y\n", 0).unwrap(), "x\n2\n3\n4\ny\n");
    assert_eq!(patched("x\n2\n3\n4\nx\n", "@@ -2 +2 @@\n-x\n+y\n", 0).unwrap(), "y\n2\n3\n4\nx\n");
    assert_eq!(patched("x\n", "@@ -900 +900 @@\n-x\n+y\n", 0).unwrap(), "y\n");
    assert_eq!(patched("x\n2\nx\n", "@@ -2 +2 @@\n-x\n+y\n", 0).unwrap(), "y\n2\nx\n");
}

#[test]
fn fuzz_forgives_only_outer_context() {
    let hunk = "@@ -1,5 +1,5 @@\n other\n 2\n-3\n+three\n 4\n 5\n";
    assert_eq!(patched("1\n2\n3\n4\n5\n", hunk, 2).unwrap(), "1\n2\nthree\n4\n5\n");
    let error = patched("1\n2\n3\n4\n5\n", hunk, 0).unwrap_err();
    assert!(error.starts_with("line 3:") && error.contains(r#""other" where the file has "1""#), "{error}");
    assert!(patched("1\n2\nx\n4\n5\n", hunk, 2).is_err());
    assert!(patched("1\n2\n", "@@ -1,2 +1,3 @@\n a\n+b\n c\n", 2).is_err());
}

#[test]
fn a_last_newline_is_left_out_only_if_both_sides_lack_it() {
    const OPEN: &str = "\\ No newline at end of file\n";
    assert_eq!(patched("1", &format!("@@ -1 +1 @@\n-1\n{OPEN}+2\n{OPEN}"), 0).unwrap(), "2");
    assert_eq!(patched("1", &format!("@@ -1 +1 @@\n-1\n{OPEN}+2\n"), 0).unwrap(), "2\n");
    assert_eq!(patched("1\n", &format!("@@ -1 +1 @@\n-1\n+2\n{OPEN}"), 0).unwrap(), "2\n");
}

#[test]
fn wrong_counts_are_errors() {
    for hunks in [
        "@@ -1,2 +1,2 @@\n-1\n+2\n",
        "@@ -1 +1,2 @@\n-1\n-2\n+3\n",
        "@@ -1 +1 @@\n-1\n+2\n+3\n@@ -5 +5 @@\n",
        "",
    ] {
        assert!(patched("1\n2\n", hunks, 2).is_err(), "{hunks}");
    }
}

#[test]
fn one_file_is_picked_from_a_patch() {
    let hunks = "@@ -1 +1 @@\n-1\n+2\n--- a/g\n+++ b/g\n@@ -1 +1 @@\n-x\n+y\n";
    assert_eq!(patched("1\n", hunks, 0).unwrap(), "2\n");
}

#[test]
fn the_epoch_is_known_in_any_zone() {
    let absent = |date: &str| names::FileLine::parse(format!("f\t{date}").as_bytes()).is_dated_absent;
    assert!(absent("1970-01-01 00:00:00.000000000 +0000") && absent("1969-12-31 20:30:00 -0330"));
    assert!(!absent("1970-01-01 00:00:01.000000000 +0000") && !absent("1970-01-01 00:00:00 +0100"));
}

/// Lines that get deep into the parser, with a few of any bytes among them.
fn patch_lines() -> impl Strategy<Value = Vec<u8>> {
    let name = r#"("?[ab]/(f|g|d/f|\.\./out|\.\.|\.|link|link/x|\\[0-9n]{1,3})"?|/dev/null|)"#;
    let count = "([0-3]|4294967295|99999999999999999999)";
    let line =
        |pattern: String| proptest::string::string_regex(&pattern).unwrap().prop_map(String::into_bytes);
    let piece = prop_oneof![
        4 => line(format!(r"--- {name}(\t1970-01-01 [0-9:.]{{0,9}} [-+0-9]{{0,6}})?\n\+\+\+ {name}\n@@ -{count} \+[12] @@\n-[12]\n\+[12]")),
        2 => line(format!(r"@@ -{count}(,{count})? \+{count}(,{count})? @@")),
        2 => line(r"@@ -[0-4],3 \+1,3 @@\n [12]\n-[12]\n\+3\n [12]".to_owned()),
        3 => line(r"[-+ \\]?[12]?\r?".to_owned()),
        2 => line(format!("diff --git {name} {name}")),
        2 => line(format!("diff --git {name} {name}\n(rename|copy) from {name}\nrename to {name}")),
        2 => line("(new file|deleted file|old|new) mode (100644|100755|120000|x|)".to_owned()),
        1 => proptest::collection::vec(any::<u8>(), 0..12),
    ];
    proptest::collection::vec(piece, 0..6).prop_map(|lines| lines.join(&b'\n'))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_patch_panics_or_leaves_the_tree(patch in patch_lines(), strip in 0..3_usize, fuzz in 0..3_usize) {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().join("root");
        std::fs::create_dir(&root).unwrap();
        std::fs::write(root.join("f"), "1\n2\n1\n").unwrap();
        std::fs::write(scratch.path().join("out"), "1\n").unwrap();
        std::os::unix::fs::symlink("..", root.join("link")).unwrap();

        _ = apply(&patch, &options(strip, fuzz), &root, &Draft::new(root.clone()));
        _ = apply_to_file(&patch, &options(strip, fuzz), "f", b"1\n2\n1\n");

        prop_assert_eq!(scratch.path().read_dir().unwrap().count(), 2);
        prop_assert_eq!(std::fs::read(scratch.path().join("out")).unwrap(), b"1\n");
    }
}
