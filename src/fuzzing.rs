//! What the targets in `fuzz/` run: each function gives a parser any bytes, and checks what must hold of the result.
//!
//! A test runs them on the inputs in `fuzz/seeds`, which include all that has ever failed.

use std::io::{Cursor, Write};
use std::path::Path;

use crate::archive::{self, Form, Format, Limits, Source};
use crate::interrupt::Interrupt;
use crate::net::netrc::{Dialect, Netrc};
use crate::release::Release;
use crate::tree::{self, Draft};
use crate::{lenient_json, patch};

/// The tar walk, with its extended headers and sparse maps.
pub fn tar(bytes: &[u8]) {
    // A fuzzer would hardly ever get a checksum right, so each block that looks like a header is given one.
    let mut bytes = bytes.to_vec();
    for block in bytes.chunks_exact_mut(512).filter(|block| block[257..].starts_with(b"ustar")) {
        block[148..156].fill(b' ');
        let sum: u32 = block.iter().copied().map(u32::from).sum();
        _ = write!(&mut block[148..156], "{sum:06o}\0");
    }
    unpack("a.tar", bytes);
}

/// The reader of `ar` archives.
pub fn ar(bytes: &[u8]) {
    unpack("a.ar", bytes.to_vec());
}

/// The parser of patches, and applying them to a small tree.
pub fn patch(bytes: &[u8]) {
    in_draft(|draft| {
        for name in ["f", "g"] {
            std::fs::write(draft.root().join(name), "one\ntwo\nthree\nfour\n").unwrap();
        }
        _ = patch::apply(bytes, &patch::Options::new(1, &Release::default()), draft.root(), draft);
    });
}

/// The words of rc files.
pub fn rc(bytes: &[u8]) {
    crate::config::fuzz_rc(&String::from_utf8_lossy(bytes));
}

/// No netrc file has an entry for a host that it does not name.
pub fn netrc(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    for dialect in [Dialect::Java, Dialect::Starlark] {
        for host in Netrc::parse(&text, dialect).hosts.keys() {
            assert!(text.contains(if host.is_empty() { "default" } else { host }));
        }
    }
}

/// A comment in front of standard JSON changes nothing.
pub fn lenient_json(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    _ = lenient_json::parse::<serde_json::Value>(&text);
    if let Ok(standard) = serde_json::from_str::<Vec<serde_json::Value>>(&text) {
        // This step turns `-0` into `0`, as the lenient reader does.
        let standard: serde_json::Value = serde_json::from_value(standard.into()).unwrap();
        assert_eq!(lenient_json::parse::<serde_json::Value>(&format!("/**/{text}")).unwrap(), standard);
    }
}

/// Java's trust stores, in JKS and PKCS #12.
pub fn trust_store(bytes: &[u8]) {
    crate::net::fuzz_trust_store(bytes);
}

/// The constants of compiled Java classes.
pub fn java_class(bytes: &[u8]) {
    crate::bazel::fuzz_java_class(bytes);
}

/// The rewriter of Starlark source.
pub fn starlark(bytes: &[u8]) {
    crate::interp::fuzz_source(bytes);
}

fn unpack(file_name: &str, bytes: Vec<u8>) {
    let options = archive::Options {
        format: Format::from_file_name(file_name).unwrap(),
        file_name: file_name.to_owned(),
        strip_prefix: Vec::new(),
        strip_components: 0,
        rename_files: Default::default(),
        limits: Limits { max_size: 4 << 20, max_members: 100 },
        form: Form::AsArchived,
    };
    in_draft(|draft| {
        let source = Source::Stream(Box::new(Cursor::new(bytes)));
        _ = archive::unpack(source, &options, draft, draft.root(), &Interrupt::default())
            .and_then(archive::Staged::commit);
    });
}

/// Checks that `work` writes nothing beside its tree.
fn in_draft(work: impl FnOnce(&Draft)) {
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().join("outer/tree");
    std::fs::create_dir_all(&root).unwrap();
    work(&Draft::new(root.clone()));
    tree::remove(&root).unwrap();
    let count = |directory: &Path| directory.read_dir().unwrap().count();
    assert_eq!((count(scratch.path()), count(&scratch.path().join("outer"))), (1, 0));
}

#[test]
fn every_seed_passes() {
    let targets = [
        ("ar", ar as fn(&[u8])),
        ("java_class", java_class),
        ("lenient_json", lenient_json),
        ("netrc", netrc),
        ("patch", patch),
        ("rc", rc),
        ("starlark", starlark),
        ("tar", tar),
        ("trust_store", trust_store),
    ];
    for (name, target) in targets {
        for seed in
            fs_err::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(name)).unwrap()
        {
            let path = seed.unwrap().path();
            println!("{}", path.display());
            target(&fs_err::read(path).unwrap());
        }
    }
}
