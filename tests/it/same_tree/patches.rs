//! Patches, sound and sloppy.

use fastrand::Rng;

use super::Sample;

const EDIT: &str = "--- a/f\n+++ b/f\n@@ -2 +2 @@\n-2\n+two\n";
const MARKER: &str = "\\ No newline at end of file\n";

fn patching(members: &str, patch: impl Into<Vec<u8>>) -> Sample {
    Sample::default().extract("a.tar", members, "").call("patch", "fix.patch", patch.into(), "1")
}

/// A patch of `f`, which has the lines 1, 2 and 3.
fn plain(patch: impl Into<Vec<u8>>) -> Sample {
    patching("file f \"1\\n2\\n3\\n\"; file empty \"\"", patch)
}

pub(super) fn samples() -> Vec<Sample> {
    let git = |header: &str| plain(format!("diff --git {header}\n"));
    let create = "--- /dev/null\n+++ b/d/new\n@@ -0,0 +1 @@\n+x\n";
    let mut samples = vec![
        plain(format!("Subject: x\n---\n f | 2\n\n{EDIT}\n{create}{MARKER}-- \n2.40\n")),
        plain(EDIT.replace('\n', "\r\n")),
        plain(create.replace("d/new", "f")),
        plain("--- a/f\n+++ /dev/null\n@@ -1,3 +0,0 @@\n-1\n-2\n-3\n"),
        git("a/f b/d/g\nrename from f\nrename to d/g"),
        git("a/f b/f\nold mode 100644\nnew mode 100755"),
        git(&format!("a/d/new b/d/new\nnew file mode 100555\n{create}")),
        git("a/f b/f\nindex 1..2 100644\nBinary files a/f and b/f differ"),
        patching("file f \"2\\nx\\n2\"", EDIT),
        patching("file f \"1\\r\\n2\\r\\n\"; hardlink g f", EDIT),
        patching("file g \"1\\n2\\n\" mode=755; symlink f g", EDIT),
        plain(Vec::from_iter(format!("\u{feff}{EDIT}").encode_utf16().flat_map(u16::to_le_bytes)))
            .differs("UTF-16"),
        plain(format!("\u{feff}{EDIT}")).differs("byte order mark"),
        plain(format!("{EDIT}{create}")).differs("no line between"),
        plain(format!("--- a note\n\n{EDIT}")).differs("without the other"),
        plain(format!("{EDIT}\n@@ -3 +3 @@\n-3\n+three\n")).differs("after a blank line"),
        plain("--- a/f\n+++ b/f\n@@ -2,0 +3 @@\n+new\n").differs("without any context"),
        plain(EDIT.replace("@@ -2", "@@ -9")).differs("beyond the end"),
        plain(EDIT.replace("-2\n", &format!("-2\n{MARKER}"))).differs("inside a hunk"),
        plain(EDIT.replace("a/f", "\"a/f\"").replace("b/f", "\"b/f\"")).differs("unusual file name"),
        plain(create.replace("new", "né")).differs("unusual file name"),
        plain("--- a/f\n+++ b/f\t1970-01-01 00:00:00 +0000\n@@ -1,3 +0,0 @@\n-1\n-2\n-3\n")
            .differs("deletion"),
        git("a/empty b/empty\ndeleted file mode 100644").differs("deletion"),
        git("a/g b/g\nnew file mode 100644").differs("is empty"),
        git("a/f b/g\ncopy from f\ncopy to g").differs("a copy"),
        git(&format!("a/d/new b/d/new\nnew file mode 120000\n{create}")).differs("a link"),
        patching("file f \"caf\\xe9\\n2\\n\"", EDIT).differs("not UTF-8"),
        patching("file f 1", "diff --git a/f b/g\nrename from f\nrename to g\n").differs("line ends"),
    ];
    for mode in ["640", "444", "700", "664", "655"] {
        let file = format!("file f \"1\\n2\\n\" mode={mode}");
        let by_new_name = patching(&file, EDIT.replace("a/f", "a/f.orig"));
        samples.extend([
            patching(&file, EDIT),
            if mode == "444" { by_new_name.differs("read-only") } else { by_new_name },
        ]);
    }
    samples
}

/// Hunks that fit in several places and name the wrong one, with stray lines among them.
pub(super) fn random(rng: &mut Rng) -> Sample {
    let text = Vec::from_iter((0..rng.usize(1..14)).map(|_| ["a", "b", "c", ""][rng.usize(..4)]));
    let mut patch = Vec::new();
    for _ in 0..1 + usize::from(rng.u8(..4) == 0) {
        patch.extend(rng.bool().then(|| "diff --git a/f b/f".to_owned()));
        patch.extend(["--- a/f", "+++ b/f"].map(str::to_owned));
        for _ in 0..rng.usize(1..3) {
            let start = rng.usize(..text.len());
            let old = &text[start..text.len().min(start + rng.usize(..4))];
            let mut lines =
                Vec::from_iter(old.iter().map(|line| format!("{}{line}", ["-", " ", " "][rng.usize(..3)])));
            lines.insert(rng.usize(..=lines.len()), format!("+{}", rng.u8(..10)));
            let new_count = lines.iter().filter(|line| !line.starts_with('-')).count();
            let named = (start + rng.usize(..5)).saturating_sub(1);
            patch.push(format!("@@ -{named},{} +1,{new_count} @@", old.len()));
            patch.extend(lines);
        }
    }
    if rng.bool() {
        let strays =
            ["", MARKER.trim_end(), "text", "index 1..2", "new mode 100755", "--- x", "rename from f"];
        patch.insert(rng.usize(..=patch.len()), strays[rng.usize(..strays.len())].to_owned());
    }
    let mut sample = patching(&format!("file f \"{}\\n\"", text.join("\\n")), patch.join("\n") + "\n");
    sample.steps += &format!("# {text:?}\n");
    sample
}
