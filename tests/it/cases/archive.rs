//! Builds an archive from a case's list of members.
//!
//! The headers are filled in here, since the crates' writers refuse or mend the oddities that cases are about.

use std::io::{Read, Write};

use flate2::Compression;
use tar::{EntryType, Header};

use super::words::{split, unescape};

const TIME: u64 = 1_600_000_000;
const OPTIONS: &str = "bare cut-short dos global-header gnu gzip-extra leading-script pax streamed trailing-bytes two-streams zip64";

struct Member {
    kind: EntryType,
    name: Vec<u8>,
    /// A file's contents, or a link's target.
    data: Vec<u8>,
    mode: u32,
}

#[derive(Default)]
struct Plan {
    members: Vec<Member>,
    options: Vec<String>,
}

/// The ending of `name` picks the format, unless the option `as=ENDING` does.
pub fn build(name: &str, lines: &[String]) -> Vec<u8> {
    let plan = Plan::parse(lines);
    let name = plan.options.iter().find_map(|option| option.strip_prefix("as=")).unwrap_or(name);
    let mut bytes = match name.rsplit('.').next().unwrap().to_lowercase().as_str() {
        "zip" | "jar" | "war" | "aar" | "whl" | "nupkg" => plan.zip(),
        "ar" | "deb" => plan.ar(),
        ending => {
            let plain = if plan.has("bare") { plan.members[0].data.clone() } else { plan.tar() };
            let streams =
                if plan.has("two-streams") { vec![&plain[..1024], &plain[1024..]] } else { vec![&plain[..]] };
            streams.into_iter().flat_map(|stream| plan.compress(ending, stream)).collect()
        }
    };
    if plan.has("trailing-bytes") {
        bytes.extend(b"\0\0\0\0\0\0\0stray bytes\n");
    }
    if plan.has("leading-script") {
        bytes.splice(..0, *b"#!/bin/sh\nexit 0\n");
    }
    if plan.has("cut-short") {
        bytes.truncate(bytes.len() / 2);
    }
    bytes
}

impl Plan {
    fn parse(lines: &[String]) -> Self {
        let mut plan = Self::default();
        for mut words in lines.iter().map(|line| split(line)).filter(|words| !words.is_empty()) {
            let (kind, usual_mode) = match words.remove(0).as_str() {
                "options" => {
                    plan.options.extend(words);
                    continue;
                }
                "file" => (EntryType::Regular, 0o644),
                "dir" => (EntryType::Directory, 0o755),
                "symlink" => (EntryType::Symlink, 0o777),
                "hardlink" => (EntryType::Link, 0o644),
                "fifo" => (EntryType::Fifo, 0o644),
                other => panic!("an archive has no members of the kind {other}"),
            };
            let mode = words.pop_if(|word| word.starts_with("mode="));
            let mode = mode.map_or(usual_mode, |word| u32::from_str_radix(&word[5..], 8).unwrap());
            let data = match words.get(1) {
                Some(data) => unescape(data),
                None if kind.is_file() => unescape(&format!("{}\n", words[0].rsplit('/').next().unwrap())),
                None => Vec::new(),
            };
            let slash = if kind.is_dir() { "/" } else { "" };
            plan.members.push(Member { kind, name: unescape(&format!("{}{slash}", words[0])), data, mode });
        }
        for option in plan.options.iter().filter(|option| !option.starts_with("as=")) {
            assert!(OPTIONS.split(' ').any(|known| known == option), "an archive has no option {option}");
        }
        plan
    }

    fn has(&self, option: &str) -> bool {
        self.options.iter().any(|given| given == option)
    }

    fn compress(&self, ending: &str, plain: &[u8]) -> Vec<u8> {
        let mut gzip = flate2::GzBuilder::new();
        if self.has("gzip-extra") {
            gzip = gzip.extra(*b"free-form");
        }
        match ending {
            "tar" => plain.to_vec(),
            "bz2" | "tbz" => read_all(bzip2::read::BzEncoder::new(plain, bzip2::Compression::fast())),
            "xz" | "txz" => read_all(liblzma::read::XzEncoder::new(plain, 0)),
            "zst" | "tzst" => zstd::encode_all(plain, 1).unwrap(),
            _ => read_all(gzip.read(plain, Compression::default())),
        }
    }

    fn tar(&self) -> Vec<u8> {
        let mut tar = tar::Builder::new(Vec::new());
        let mut append = |kind, name: &[u8], target: &[u8], mode, data: &[u8]| {
            let mut header = if self.has("gnu") { Header::new_gnu() } else { Header::new_ustar() };
            // A field takes as much as fits.
            (&mut header.as_old_mut().name[..]).write_all(&name[..name.len().min(100)]).unwrap();
            (&mut header.as_old_mut().linkname[..]).write_all(&target[..target.len().min(100)]).unwrap();
            header.set_entry_type(kind);
            header.set_mode(mode);
            header.set_uid(0);
            header.set_gid(0);
            header.set_mtime(TIME);
            header.set_size(data.len() as u64);
            header.set_cksum();
            tar.append(&header, data).unwrap();
        };
        if self.has("global-header") {
            append(
                EntryType::XGlobalHeader,
                b"pax_global_header",
                b"",
                0,
                &pax_record("comment", &[b'0'; 40]),
            );
        }
        for Member { kind, name, data, mode } in &self.members {
            let (data, target) = if kind.is_file() { (&data[..], &[][..]) } else { (&[][..], &data[..]) };
            let mut records = Vec::new();
            for (key, gnu_kind, value) in
                [("path", EntryType::GNULongName, &name[..]), ("linkpath", EntryType::GNULongLink, target)]
            {
                if self.has("gnu") && value.len() > 100 {
                    append(gnu_kind, b"././@LongLink", b"", 0, &[value, b"\0"].concat());
                } else if !self.has("gnu") && (value.len() > 100 || !value.is_ascii()) {
                    records.extend(pax_record(key, value));
                }
            }
            if !records.is_empty() {
                append(EntryType::XHeader, b"././@PaxHeader", b"", 0, &records);
            }
            append(*kind, name, target, *mode, data);
        }
        let mut bytes = tar.into_inner().unwrap();
        // As tar pads its last record.
        bytes.resize(bytes.len().next_multiple_of(10240), 0);
        bytes
    }

    fn zip(&self) -> Vec<u8> {
        let (mut body, mut directory) = (Vec::new(), Vec::new());
        for Member { kind, name, data, mode } in &self.members {
            let packed = read_all(flate2::read::DeflateEncoder::new(&data[..], Compression::default()));
            let mut crc = flate2::Crc::new();
            crc.update(data);
            let sizes = numbers(&[(4, crc.sum() as usize), (4, packed.len()), (4, data.len())]);
            let flags = usize::from(self.has("streamed")) << 3 | usize::from(!name.is_ascii()) << 11;
            let version = if self.has("zip64") { 45 } else { 20 };
            // Deflated, at the first moment of 1980.
            let format = numbers(&[(2, version), (2, flags), (2, 8), (2, 0), (2, 0x21)]);
            let (system, attributes) = match kind {
                _ if self.has("dos") => (0, if kind.is_dir() { 0x10 } else { 0x20 }),
                EntryType::Directory => (3, (0o040000 | *mode as usize) << 16),
                EntryType::Symlink => (3, (0o120000 | *mode as usize) << 16),
                _ => (3, (0o100000 | *mode as usize) << 16),
            };
            let made_by = numbers(&[(1, version), (1, system)]);
            let place = numbers(&[(2, name.len()), (8, 0), (4, attributes), (4, body.len())]);
            directory.extend([b"PK\x01\x02", &made_by[..], &format, &sizes, &place, name].concat());

            let (mut early_sizes, mut extra, mut late_sizes) = (sizes.clone(), Vec::new(), Vec::new());
            if self.has("streamed") {
                early_sizes.fill(0);
                late_sizes = [b"PK\x07\x08", &sizes[..]].concat();
            } else if self.has("zip64") {
                early_sizes[4..].fill(0xff);
                extra = numbers(&[(2, 1), (2, 16), (8, data.len()), (8, packed.len())]);
            }
            let lengths = numbers(&[(2, name.len()), (2, extra.len())]);
            let header = [b"PK\x03\x04", &format[..], &early_sizes, &lengths, name, &extra].concat();
            body.extend([header, packed, late_sizes].concat());
        }
        let count = self.members.len();
        let end = numbers(&[(4, 0), (2, count), (2, count), (4, directory.len()), (4, body.len()), (2, 0)]);
        [&body[..], &directory, b"PK\x05\x06", &end].concat()
    }

    fn ar(&self) -> Vec<u8> {
        let mut bytes = b"!<arch>\n".to_vec();
        for Member { name, data, mode, .. } in &self.members {
            let (name, mode) = (String::from_utf8_lossy(name), 0o100000 | mode);
            writeln!(bytes, "{name:16}{TIME:<12}0     0     {mode:<8o}{:<10}`", data.len()).unwrap();
            bytes.extend(data);
            bytes.resize(bytes.len().next_multiple_of(2), b'\n');
        }
        bytes
    }
}

/// Its length counts its own digits.
fn pax_record(key: &str, value: &[u8]) -> Vec<u8> {
    let rest = key.len() + value.len() + " =\n".len();
    let length = (rest..).find(|length| rest + length.to_string().len() == *length).unwrap();
    [format!("{length} {key}=").as_bytes(), value, b"\n"].concat()
}

/// Each is a width in bytes and a value, which is written with its low byte first.
fn numbers(fields: &[(usize, usize)]) -> Vec<u8> {
    fields.iter().flat_map(|&(width, value)| (value as u64).to_le_bytes().into_iter().take(width)).collect()
}

fn read_all(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}
