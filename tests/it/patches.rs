//! Patches, as `repository_ctx.patch` applies them.

use std::fs;
use std::path::PathBuf;

use fastrand::Rng;

use crate::support::{Archive, Node, Outcome, Server, Tree, Workspace, read, write};

/// A workspace whose `@r` runs `before` and then applies the patch.
fn patching(before: &str, patch: impl AsRef<[u8]>) -> Workspace {
    let workspace = Workspace::new();
    workspace
        .file("fix.patch", patch)
        .shared_rule("r", &format!("{before}\nctx.patch(Label('//:fix.patch'), strip = 1)"));
    workspace
}

/// Few distinct lines, some of which look like a patch's own.
fn random_text(rng: &mut Rng) -> Vec<u8> {
    let lines: [&[u8]; 9] = [
        b"one\n",
        b"two\n",
        b"three\n",
        b"\n",
        b" \n",
        b"-- a/x\n",
        b"++ b/x\n",
        b"@@ -1 +1 @@\n",
        b"caf\xe9\n",
    ];
    (0..rng.usize(..30)).flat_map(|_| lines[rng.usize(..lines.len())]).copied().collect()
}

/// Deletes, edits, moves, copies and adds files, and flips their modes.
fn changed(old: &Tree, rng: &mut Rng) -> Tree {
    let mut new = Tree::default();
    let mut moved = Vec::new();
    for (path, node) in &old.0 {
        let mut node = node.clone();
        if let Node::File { contents, executable } = &mut node {
            *executable ^= rng.u8(..5) == 0;
            let edit = |line: &[u8]| match rng.u8(..25) {
                0 => Vec::new(),
                1 => [line, b"added\n"].concat(),
                _ => line.to_vec(),
            };
            *contents = contents.split_inclusive(|byte| *byte == b'\n').flat_map(edit).collect();
        }
        if rng.u8(..4) == 0 {
            moved.push(node.clone());
        }
        if rng.u8(..4) != 0 {
            new.0.insert(path.clone(), node);
        }
    }
    moved.into_iter().for_each(|node| new.add_somewhere(rng, node));
    new.grow(rng, 15, random_text);
    new
}

#[test]
fn a_git_diff_turns_one_random_tree_into_the_other() {
    let workspace = Workspace::new();
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let mut old = Tree::default();
        old.grow(&mut rng, 40, random_text);
        let new = changed(&old, &mut rng);

        let folder = workspace.outside(&format!("git{seed}"));
        let git = |tree: &str, args: &[&str]| {
            let mut git = workspace.program("git");
            git.current_dir(folder.join(tree)).env("GIT_DIR", folder.join("git")).env("GIT_WORK_TREE", ".");
            Outcome::of(git.args(args)).succeeds().stdout
        };
        old.write(&folder.join("old"));
        new.write(&folder.join("new"));
        git("old", &["init"]);
        git("old", &["add", "--all"]);
        let old_id = git("old", &["write-tree"]);
        git("new", &["add", "--all"]);
        let output = format!("--output={}/{seed}.patch", workspace.root.display());
        let context = format!("--unified={}", seed % 4);
        let moves = ["--no-renames", "--find-renames", "--find-copies-harder"][seed as usize % 3];
        git("new", &["diff", "--cached", &output, &context, moves, old_id.trim()]);

        let copy = format!("ctx.execute(['cp', '-RP', '{}/old/.', '.'])", folder.display());
        workspace.shared_rule(
            &format!("r{seed}"),
            &format!("{copy}\nctx.patch(Label('//:{seed}.patch'), strip = 1)"),
        );
        let patched = Tree::read(&workspace.fetch(&format!("@r{seed}")));
        assert_eq!(patched.differences(&new), [] as [&PathBuf; 0], "seed {seed}");
    }
}

#[test]
fn a_patch_may_be_saved_in_utf16_with_crlf() {
    let patch = "\u{feff}--- a/f\r\n+++ b/f\r\n@@ -1 +1 @@\r\n-old\r\n+né";
    let patch: Vec<_> = patch.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let workspace = patching("ctx.file('f', 'old\\n')", patch);
    assert_eq!(read(workspace.fetch("@r").join("f")), "né\n");
}

#[test]
fn a_patched_member_is_published_with_its_new_contents() {
    let (workspace, server) = (Workspace::new(), Server::start());
    let archive = server.serve("/a.tgz", Archive::default().executable("f", "old\n").tar_gz());
    workspace.file("fix.patch", "--- f\n+++ f\n@@ -1 +1 @@\n-old\n+new\n");
    let tree = Tree::read(&workspace.http_archive("r", &archive, "patches = ['//:fix.patch']").fetch("@r"));
    assert_eq!(tree.0[&PathBuf::from("f")], Node::File { contents: b"new\n".to_vec(), executable: true });
    workspace.run(&["cache", "verify"]).succeeds();
}

#[test]
fn a_link_is_replaced_and_its_target_becomes_an_input() {
    let workspace = patching(
        "ctx.execute(['ln', '-s', '../../../data', 'f'])",
        "--- a/f\n+++ b/f\n@@ -1 +1 @@\n-old\n+new\n",
    );
    for rest in ["1\n", "22\n"] {
        write(workspace.outside("data"), format!("old\n{rest}"));
        assert_eq!(read(workspace.fetch("@r").join("f")), format!("new\n{rest}"));
        assert_eq!(read(workspace.outside("data")), format!("old\n{rest}"));
    }
}

#[test]
fn a_patch_cannot_write_through_a_link() {
    let link = "diff --git a/out b/out\nnew file mode 120000\n--- /dev/null\n+++ b/out\n@@ -0,0 +1 @@\n+../../../outside\n";
    let file = "--- /dev/null\n+++ b/out/escaped\n@@ -0,0 +1 @@\n+x\n";
    let link_first = "ctx.execute(['ln', '-s', '../../../outside', 'out'])";
    for workspace in [patching("", [link, file].concat()), patching(link_first, file)] {
        fs::create_dir(workspace.outside("outside")).unwrap();
        workspace.run(&["fetch", "@r"]).fails().mentions("fix.patch");
        assert_eq!(workspace.outside("outside").read_dir().unwrap().count(), 0);
    }
}

#[test]
fn what_is_not_applied_is_reported() {
    let fetch = |patch: &str| patching("ctx.file('f', 'old\\n')\nctx.file('g')", patch).run(&["fetch", "@r"]);
    fetch("no diff here\n").succeeds().mentions("fix.patch").mentions("changes nothing");
    fetch("diff --git a/f b/f\nindex 1..2 100644\nGIT binary patch\nliteral 1\n")
        .succeeds()
        .mentions("binary diff");
    fetch("diff --git a/f b/h\nrename from f\nrename to h\nGIT binary patch\nliteral 1\n")
        .succeeds()
        .mentions("binary diff");
    fetch("*** a/f\n--- b/f\n***************\n").fails().mentions("context diff");
    fetch("--- a/d/f\n+++ b/d/f\n@@ -1 +1 @@\n-old\n+new\n").fails().mentions("patch_strip");
    fetch("diff --git a/f b/g\nrename from f\nrename to g\n").fails().mentions("already exists");
}
