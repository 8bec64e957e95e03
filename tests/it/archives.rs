//! Formats, the placing of members, and the guards around both.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use fastrand::Rng;
use tar::EntryType;

use crate::support::{Archive, Node, Outcome, Server, Tree, Workspace, read, snapshot, write};

/// A workspace whose `@r` extracts the archive, with the Starlark in `before` and `after` around that.
fn extracting(name: &str, archive: &[u8], before: &str, after: &str) -> Workspace {
    let workspace = Workspace::new();
    workspace
        .file(name, archive)
        .shared_rule("r", &format!("{before}\nctx.extract(Label('//:{name}'))\n{after}"));
    workspace
}

#[track_caller]
fn extracted(name: &str, archive: &[u8]) -> Vec<(String, String)> {
    let workspace = extracting(name, archive, "", "");
    snapshot(&workspace.fetch("@r")).into_iter().filter(|(path, _)| path != "REPO.bazel").collect()
}

#[track_caller]
fn refused(name: &str, archive: &[u8]) -> Outcome {
    extracting(name, archive, "", "").run(&["fetch", "@r"]).fails().mentions(name)
}

fn files<const N: usize>(files: [(&str, &str); N]) -> [(String, String); N] {
    files.map(|(path, text)| (path.to_owned(), text.to_owned()))
}

/// A tar of members that no careful writer would make. The text of a link is its target.
fn raw_tar(members: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (kind, name, text) in members {
        let mut header = tar::Header::new_ustar();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        let is_link = kind.is_symlink() || kind.is_hard_link();
        if is_link {
            header.set_link_name_literal(text).unwrap();
        }
        let data = if is_link { "" } else { text };
        header.set_entry_type(*kind);
        header.set_size(data.len() as u64);
        header.set_mode(0o644);
        header.set_cksum();
        tar.append(&header, data.as_bytes()).unwrap();
    }
    tar.into_inner().unwrap()
}

fn pax_records(records: &[(&str, &str)]) -> String {
    records.iter().map(|(key, value)| format!("{:03} {key}={value}\n", key.len() + value.len() + 6)).collect()
}

fn compressed(ending: &str, bytes: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    match ending {
        "gz" => flate2::write::GzEncoder::new(&mut packed, flate2::Compression::fast()).write_all(bytes),
        "bz2" => bzip2::write::BzEncoder::new(&mut packed, bzip2::Compression::fast()).write_all(bytes),
        "xz" => liblzma::copy_encode(bytes, &mut packed, 0),
        _ => zstd::stream::copy_encode(bytes, &mut packed, 1),
    }
    .unwrap();
    packed
}

const COMPRESSIONS: [&str; 4] = ["gz", "xz", "zst", "bz2"];

#[test]
fn a_random_tree_survives_tar_and_zip() {
    let contents = |rng: &mut Rng| {
        let length = if rng.u8(..60) == 0 { rng.usize(..3 << 20) } else { rng.usize(..1100) };
        let mut bytes = vec![0; length];
        rng.fill(&mut bytes[..length.min(5000)]);
        bytes
    };
    let (workspace, server) = (Workspace::new(), Server::start());
    for seed in 0..6 {
        let mut tree = Tree::default();
        tree.grow(&mut Rng::with_seed(seed), 4 << (seed * 3 / 2), contents);
        let archive = tree.0.iter().fold(Archive::default(), |archive, (path, node)| {
            let path = format!("top/{}", path.display());
            match node {
                Node::File { contents, executable: true } => archive.executable(&path, contents),
                Node::File { contents, .. } => archive.file(&path, contents),
                Node::Link(target) => archive.link(&path, target.to_str().unwrap()),
            }
        });
        for (ending, bytes) in [("tgz", archive.tar_gz()), ("zip", archive.zip())] {
            let name = format!("{ending}{seed}");
            workspace.http_archive(
                &name,
                &server.serve(&format!("/{name}.{ending}"), bytes),
                "strip_prefix = 'top'",
            );
            let fetched = Tree::read(&workspace.fetch(&format!("@{name}")));
            assert_eq!(fetched.differences(&tree), [] as [&PathBuf; 0], "{name}");
        }
    }
    // The hashes that were taken on the way are those of the files.
    workspace.run(&["cache", "verify"]).succeeds();
}

#[test]
fn every_stream_is_read_and_stray_bytes_are_not() {
    let tar = Archive::of(&[("a", "1"), ("b", "2")]).tar();
    for ending in COMPRESSIONS {
        let archive =
            [compressed(ending, &tar[..700]), compressed(ending, &tar[700..]), b"\0\0stray".to_vec()];
        assert_eq!(extracted(&format!("a.tar.{ending}"), &archive.concat()), files([("a", "1"), ("b", "2")]));
        assert_eq!(
            extracted(&format!("tool.{ending}"), &compressed(ending, b"text")),
            files([("tool", "text")])
        );
    }
}

#[test]
fn a_damaged_archive_is_an_error() {
    let archive = Archive::of(&[("a", &"text".repeat(500))]);
    for ending in COMPRESSIONS {
        let whole = compressed(ending, &archive.tar());
        refused(&format!("a.tar.{ending}"), &whole[..whole.len() - 3]).mentions("cut short");
    }
    refused("a.tar", &archive.tar()[..1024]).mentions("cut short");
    refused("a.tgz", b"<html>Sign in</html>").mentions("web page");
    refused("a.tgz", &archive.zip()).mentions("but a zip file");

    let mut zip = archive.zip();
    let directory = zip.windows(4).position(|magic| magic == b"PK\x01\x02").unwrap();
    zip[directory + 16] ^= 1;
    refused("a.zip", &zip).mentions("checksum");
}

#[test]
fn ar_members_have_long_names_in_both_dialects() {
    let ar = |members: &[(&str, &str)]| {
        let member = |(name, data): &(&str, &str)| {
            format!(
                "{name:16}{:12}0     0     100644  {:<10}`\n{data}{}",
                0,
                data.len(),
                "\n".repeat(data.len() % 2)
            )
        };
        format!("!<arch>\n{}", members.iter().map(member).collect::<String>()).into_bytes()
    };
    let gnu = ar(&[("/", "symbols"), ("//", "a-very-long-member-name/\n"), ("/0", "odd"), ("b/", "even")]);
    assert_eq!(extracted("a.ar", &gnu), files([("a-very-long-member-name", "odd"), ("b", "even")]));
    assert_eq!(extracted("a.ar", &ar(&[("#1/8", "a name\0\0text")])), files([("a name", "text")]));
    refused("a.ar", &ar(&[("/99", "text")])).mentions("damaged");
}

#[test]
fn sparse_files_get_their_holes_back() {
    let size = ("GNU.sparse.size", "9");
    let in_data = format!("{:\0<512}abcd", "2\n1\n2\n5\n2\n");
    let pieces = [("offset", "1"), ("numbytes", "2"), ("offset", "5"), ("numbytes", "2")]
        .map(|(key, value)| pax_records(&[(&format!("GNU.sparse.{key}"), value)]));
    for (records, data) in [
        (pax_records(&[size]) + &pieces.concat(), "abcd"),
        (pax_records(&[size, ("GNU.sparse.map", "1,2,5,2")]), "abcd"),
        (pax_records(&[("GNU.sparse.major", "1"), ("GNU.sparse.realsize", "9")]), &in_data),
    ] {
        let tar = raw_tar(&[(EntryType::XHeader, "x", &records), (EntryType::Regular, "f", data)]);
        assert_eq!(extracted("a.tar", &tar), files([("f", "\0ab\0\0cd\0\0")]), "{records}");
    }
}

#[test]
fn the_last_member_of_a_name_wins_however_the_work_is_shared() {
    let names: Vec<_> = (0..300).map(|number| format!("d{}/f{number}", number / 40)).collect();
    let mut members: Vec<_> = names.iter().map(|name| (EntryType::Regular, name.as_str(), "old")).collect();
    members.push((EntryType::Link, "linked", "d7/f299"));
    members.extend(names.iter().rev().map(|name| (EntryType::Regular, name.as_str(), "new")));
    let workspace = extracting("a.tar", &raw_tar(&members), "", "");
    let mut unpacked = snapshot(&workspace.fetch("@r"));
    unpacked.remove("REPO.bazel");
    workspace.run(&["cache", "verify"]).succeeds();
    assert_eq!(unpacked.len(), 301);
    assert_eq!(
        unpacked.into_iter().filter(|(_, text)| text != "new").collect::<Vec<_>>(),
        files([("linked", "old")])
    );
}

#[test]
fn nothing_outside_the_repository_is_touched() {
    use EntryType::{Link, Regular, Symlink};
    // From the repository's folder, this is beside the workspace.
    const OUT: &str = "../../../outside";
    let link_first = format!("ctx.execute(['ln', '-s', '{OUT}', 'out'])");
    let victim = format!("{OUT}/victim");
    let attacks: [(&str, &[_]); 6] = [
        ("", &[(Regular, victim.as_str(), "theirs")]),
        ("", &[(Symlink, "out", OUT), (Regular, "out/victim", "theirs")]),
        ("", &[(Symlink, "out", OUT), (Symlink, "out/victim", "theirs")]),
        ("", &[(Link, "copy", &victim)]),
        ("", &[(Symlink, "out", OUT), (Link, "copy", "out/victim")]),
        (&link_first, &[(Regular, "out/victim", "theirs")]),
    ];
    for (before, members) in attacks {
        let workspace = extracting("a.tar", &raw_tar(members), before, "");
        write(workspace.outside("outside/victim"), "mine");
        workspace.run(&["fetch", "@r"]).fails().mentions("cannot unpack a.tar");
        assert_eq!(Vec::from_iter(snapshot(&workspace.outside("outside"))), files([("victim", "mine")]));
    }
    refused("a.zip", &Archive::default().link("d/up", "../..").zip()).mentions("outside");

    let link_first = format!("ctx.execute(['ln', '-s', '{victim}', 'a'])\nprint(ctx.read('a'))");
    let workspace = extracting("a.tar", &Archive::of(&[("a", "theirs")]).tar(), &link_first, "");
    write(workspace.outside("outside/victim"), "mine");
    assert_eq!(read(workspace.fetch("@r").join("a")), "theirs");
    assert_eq!(read(workspace.outside("outside/victim")), "mine");
}

#[test]
fn an_archive_merges_through_links_that_stay_inside() {
    let before = "ctx.file('lib64/kept', 'kept')\nctx.file('lib64/a', 'old')\nctx.symlink('lib64', 'lib')";
    let workspace =
        extracting("a.zip", &Archive::of(&[("lib/a", "new"), ("lib/d/b", "b")]).zip(), before, "");
    let mut tree = snapshot(&workspace.fetch("@r"));
    tree.remove("REPO.bazel");
    let expected = [("lib", "-> lib64"), ("lib64/a", "new"), ("lib64/d/b", "b"), ("lib64/kept", "kept")];
    assert_eq!(Vec::from_iter(tree), files(expected));
}

#[test]
fn programs_and_unshared_trees_see_the_archives_modes_and_times() {
    let (workspace, server) = (Workspace::new(), Server::start());
    let archive = server.serve("/a.tgz", Archive::of(&[("a", "1"), ("b", "2")]).tar_gz());
    let commands =
        "patch_cmds = ['ls -l a | cut -c1-10 > mode', 'cp -p b was; printf 3 > b; touch -r was b']";
    let shared = workspace.http_archive("shared", &archive, commands).fetch("@shared");
    assert_eq!((read(shared.join("mode")), read(shared.join("b"))), ("-rw-r--r--\n".into(), "3".into()));
    assert!(fs::metadata(shared.join("b")).unwrap().permissions().readonly());
    workspace.run(&["cache", "verify"]).succeeds();

    workspace
        .rule("own", &format!("ctx.download_and_extract('{}', sha256 = '{}')", archive.url, archive.sha256));
    let file = fs::metadata(workspace.fetch("@own").join("a")).unwrap();
    assert_eq!((file.mode() & 0o7777, file.mtime()), (0o644, 1_600_000_000));
}

#[test]
fn a_limit_names_the_flag_that_raises_it() {
    let archive = Archive::of(&[("a", &"0".repeat(3 << 20)), ("b", ""), ("c", "")]);
    for (name, bytes) in [("a.tgz", archive.tar_gz()), ("a.zip", archive.zip())] {
        let workspace = extracting(name, &bytes, "", "");
        workspace
            .run(&["fetch", "@r", "--max_unpacked_size=2M"])
            .fails()
            .mentions("raise --max_unpacked_size");
        workspace
            .run(&["fetch", "@r", "--max_archive_members=2"])
            .fails()
            .mentions("raise --max_archive_members");
        workspace.run(&["fetch", "@r", "--max_unpacked_size=3M", "--max_archive_members=3"]).succeeds();
    }
    let workspace = extracting("a.gz", &compressed("gz", &[0; 3 << 20]), "", "");
    workspace.run(&["fetch", "@r", "--max_unpacked_size=2M"]).fails().mentions("raise --max_unpacked_size");
}

#[test]
fn a_zip_may_have_more_members_than_its_count_can_hold() {
    let members =
        Vec::from_iter((0..65_540).map(|number| format!("dir d/{}", number % 2)).chain(["file last".into()]));
    let unpacked = extracted("a.zip", &crate::cases::archive::build("a.zip", &members));
    assert_eq!(unpacked.last(), files([("last", "last\n")]).last());
}

#[test]
fn a_long_path_and_a_large_dictionary_are_refused_with_their_limits() {
    let path = pax_records(&[("path", &"n".repeat(300))]);
    let tar = raw_tar(&[(EntryType::XHeader, "x", &path), (EntryType::Regular, "f", "")]);
    refused("a.tar", &tar).mentions("too long").mentions("255");
    refused("a.tar", &crate::cases::archive::build("a.tar", &[format!("file {}f", "d/".repeat(2048))]))
        .mentions("4096");
    // The last byte asks for a window of 4 GiB.
    refused("a.tar.zst", b"\x28\xB5\x2F\xFD\x00\xB0").mentions("over 2 GiB").omits("damaged");
}
