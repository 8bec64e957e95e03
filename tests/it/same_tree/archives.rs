//! Archives, alone and in layers.

use fastrand::Rng;

use super::Sample;

/// From members as a case lists them, separated by semicolons.
pub(super) fn build(name: &str, members: &str) -> Vec<u8> {
    crate::cases::archive::build(name, &Vec::from_iter(members.split(';').map(str::to_owned)))
}

fn one(name: &str, members: &str, arguments: &str) -> Sample {
    Sample::default().extract(name, members, arguments)
}

fn layers(lower: &str, name: &str, upper: &str) -> Sample {
    one("lower.tar", lower, "").extract(name, upper, "")
}

fn raw(name: &str, bytes: Vec<u8>) -> Sample {
    Sample::default().call("extract", name, bytes, "")
}

/// A tar whose first header has `bytes` at `offset`, and is followed by `data`.
fn tar_with(members: &str, edits: &[(usize, &[u8])], data: &[u8]) -> Vec<u8> {
    let mut tar = build("a.tar", members);
    let mut header = tar::Header::from_byte_slice(&tar[..512]).clone();
    edits.iter().for_each(|(at, bytes)| header.as_mut_bytes()[*at..][..bytes.len()].copy_from_slice(bytes));
    header.set_size(data.len() as u64);
    header.set_cksum();
    let padding = vec![0; data.len().next_multiple_of(512) - data.len()];
    tar.splice(..512, [header.as_bytes(), data, &padding].concat());
    tar
}

/// A tar of two files after a pax header of this kind.
fn after_pax(kind: u8, records: &[u8]) -> Sample {
    raw("a.tar", tar_with("dir header; file a; file b", &[(0, b"header\0"), (156, &[kind])], records))
}

/// A zip whose first record with this signature has `bytes` at `offset`.
fn zip_with(members: &str, signature: &[u8; 4], offset: usize, bytes: &[u8]) -> Sample {
    let mut zip = build("a.zip", members);
    let start = zip.windows(4).position(|found| found == signature).unwrap();
    zip[start + offset..][..bytes.len()].copy_from_slice(bytes);
    raw("a.zip", zip)
}

fn zstd_with_window(log: u32) -> Sample {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.window_log(10).unwrap();
    std::io::Write::write_all(&mut encoder, &build("a.tar", "file a")).unwrap();
    let mut bytes = encoder.finish().unwrap();
    bytes[5] = (log as u8 - 10) << 3;
    raw("a.tar.zst", bytes)
}

pub(super) fn samples(major: u32) -> Vec<Sample> {
    const MODES: &str =
        "dir p mode=700; file p/a mode=640; file p/b mode=777; file p/c mode=400; dir p/d mode=555";
    const LINKS: &str = "file p/a; symlink p/l ./x/../a; symlink p/d/up ..; symlink p/here .; symlink p/s d/; \
        symlink p/abs /p/a; symlink p/root /; symlink p/out /../usr//lib";
    const ENTRY: &[u8; 4] = b"PK\x01\x02";
    const END: &[u8; 4] = b"PK\x05\x06";
    let time = |[year, month, day, hour]: [u32; 4]| {
        let time = (year - 1980) << 25 | month << 21 | day << 16 | hour << 11 | 30 << 5;
        zip_with("file a", ENTRY, 12, &time.to_le_bytes())
    };
    let new_format =
        |sample: Sample| if major < 9 { sample.differs("does not read the format") } else { sample };
    let mut samples = vec![
        one("a.deb", "file a mode=640; file b mode=755", ""),
        one("a.tar", "file p/a mode=755; hardlink p/b p/a; hardlink p/d/c p/b; hardlink p/a p/a", "'', 'p'"),
        one("a.tar", "file a old; file a new mode=600; fifo pipe", ""),
        one("a.tar", "options gnu; file Ä; symlink l Ä", ""),
        one("a.tar", "file Ä", ""),
        one("a.tar", "file a; file b; symlink l a", "rename_files = {'a': 'd/c'}"),
        one("a.tar.zst", "options two-streams; file a; file b", ""),
        one("a.zip", "options dos; dir d; file d/a", ""),
        one("a.zip", "options zip64; file Ä; file a old; file a new; symlink b a; file b", ""),
        raw("a.tar", tar_with("symlink l a; file a", &[], b"a")),
        raw("a.tar", tar_with("file a \"\"", &[(263, b"\0\0"), (345, b"above")], b"")),
        after_pax(b'x', b"30 mtime=1500000000.123456789\n"),
        after_pax(b'g', b"20 mtime=1500000000\n"),
        zip_with("file a; file b; file c", END, 8, &[1, 0, 1, 0]),
        zip_with("file a", ENTRY, 38, &[0; 4]),
        zstd_with_window(27),
        time([1980, 0, 0, 0]),
        time([2020, 14, 31, 27]),
        time([2020, 3, 8, 2]),
        time([2020, 11, 1, 1]),
        layers("file bin/a mode=755", "b.tar", "hardlink bin/b bin/a; hardlink c bin/b"),
        layers("dir lib; file usr/lib/a; file f", "b.tar", "symlink lib usr/lib; symlink f usr"),
        layers("file so.6; symlink so so.6; symlink new gone", "b.zip", "file so mode=755; file new"),
        layers(
            "file usr/lib/a; symlink lib usr/lib",
            "b.tar",
            "file lib/a new; file lib/d/b; symlink lib/l a",
        ),
        layers("dir real; symlink d real", "b.tar", "file a").extract("c.tar", "symlink l /a", "'d'"),
        new_format(one("a.gz", "options bare; file a", "")),
        new_format(one("a.xz", "options bare; file a", "")),
        one("a.tar", "file p/f; symlink p/l p/f", "'', 'p'").differs("starts with strip_prefix"),
        one("a.tar", "dir e; symlink e a", "").differs("place of another member"),
        one("a.tar", "file a mode=4755", "").differs("mode 4755"),
        one("a.zip", "file a mode=0", "").differs("mode 0000"),
        one("a.tar", "file a; symlink l a; hardlink h l", "").differs("hard link to a symbolic link"),
        one("a.tar", "file a; hardlink b a; file a new", "").differs("has hard links"),
        one("a.tar", "hardlink b a; file a", "").differs("before its target"),
        one("a.tar", "file caf\\xe9", "").differs("pax key path"),
        one("a.tgz", "options trailing-bytes; file a", "").differs("stray bytes"),
        one("a.tgz", "options gzip-extra; file a", "").differs("free-form"),
        one("a.zip", "options leading-script; file a", "").differs("in front of the zip"),
        one("a.zip", "options trailing-bytes; file a", "").differs("after the zip"),
        one("a.zip", "options dos; file d\\\\a", "").differs("backslashes"),
        one("a.tar", "options gnu; file caf\\xe9", "").differs("not UTF-8"),
        one("a.zip", "file caf\\xe9", "").differs("not UTF-8"),
        one("a.zip", &format!("symlink l {}", "d/".repeat(128)), "").differs("long target"),
        zip_with("file a", ENTRY, 38, &[1, 0, 0, 0]).differs("DOS attributes"),
        after_pax(b'x', b"13 mtime=-10\n").differs("pax key mtime"),
        after_pax(b'V', b"").differs("label of a volume"),
        zstd_with_window(28).differs("128 MiB"),
        layers("file a; hardlink b a", "b.tar", "file a new").differs("has hard links"),
        layers("symlink a ../out", "b.tar", "file a").differs("in the place of a link"),
        layers("file a", "b.zip", "symlink a b").differs("in the place of a file"),
    ];
    for name in ["a.tar.gz", "a.tar.xz", "a.tar.bz2", "a.zip"] {
        samples.extend([one(name, MODES, "'', 'p'"), one(name, LINKS, "'into', 'p'")]);
    }
    samples
}

/// Up to three layers of a few members, whose names often meet.
pub(super) fn random(rng: &mut Rng) -> Sample {
    let pick = |rng: &mut Rng, choices: &[&'static str]| choices[rng.usize(..choices.len())];
    let mut sample = Sample::default();
    for layer in 0..rng.usize(1..4) {
        let name = pick(rng, &["a.tar", "a.tar", "a.zip"]);
        // With four members in every layer, most samples would have a collision that keeps them from being compared.
        let count = rng.usize(2..5);
        let member = |number| {
            let path = pick(rng, &["a", "b", "c", "d/a", "d/b", "e/a", "e/d/a", "./a"]);
            let target = pick(rng, &["a", "b", "d/a", "d", "e", "/d", "/b"]);
            match rng.u8(..10) {
                0 => format!("dir {}", pick(rng, &["d", "e", "c"])),
                1 => format!("symlink {} {target}", pick(rng, &["d", "e", "e/d"])),
                2 | 3 => format!("symlink {path} {target}"),
                4 if name == "a.tar" => format!("hardlink {path} {target}"),
                _ => {
                    format!("file {path} {layer}.{number} mode={}", pick(rng, &["644", "755", "444", "660"]))
                }
            }
        };
        let members = Vec::from_iter((0..count).map(member)).join(";");
        sample = sample.extract(name, &members, "");
        sample.steps += &format!("# {members}\n");
    }
    sample
}
