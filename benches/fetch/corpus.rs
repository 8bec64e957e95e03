//! Archives to fetch: made up from a seed, or read from a directory.

use std::io::{Cursor, Write};
use std::path::Path;

use anyhow::Result;
use flate2::Compression;
use flate2::write::GzEncoder;
use sha2::{Digest, Sha256};

pub struct Archive {
    /// `gz`, `xz` or `zip`.
    pub kind: String,
    pub bytes: Vec<u8>,
    pub sha256: String,
}

impl Archive {
    fn new(kind: &str, bytes: Vec<u8>) -> Self {
        Self { kind: kind.to_owned(), sha256: faster_hex::hex_string(&Sha256::digest(&bytes)), bytes }
    }
}

/// Files like those of source code: twelve to a directory, mostly small, and compressible.
pub fn files(seed: u64, count: usize, largest: f64) -> impl Iterator<Item = (String, Vec<u8>)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let words: Vec<String> =
        (0..500).map(|_| (0..random.usize(2..12)).map(|_| random.lowercase()).collect()).collect();
    (0..count).map(move |index| {
        let size = (100.0 * (largest / 100.0).powf(random.f64())) as usize;
        let mut text = Vec::with_capacity(size + 12);
        while text.len() < size {
            text.extend(words[random.usize(..words.len())].bytes().chain([b' ']));
        }
        (format!("src/{}/{}/{index}.txt", index / 144, index / 12), text)
    })
}

pub fn tar_gz(seed: u64, count: usize) -> Result<Archive> {
    pack(files(seed, count, 6e4))
}

pub fn pack(files: impl IntoIterator<Item = (String, Vec<u8>)>) -> Result<Archive> {
    let mut builder = tar::Builder::new(GzEncoder::new(Vec::new(), Compression::default()));
    for (path, contents) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(contents.len() as u64);
        header.set_mode(0o644);
        builder.append_data(&mut header, path, &contents[..])?;
    }
    Ok(Archive::new("gz", builder.into_inner()?.finish()?))
}

pub fn many(archives: u64, files: usize) -> Result<Vec<Archive>> {
    (0..archives).map(|seed| tar_gz(seed, files)).collect()
}

pub fn zip(count: usize) -> Result<Archive> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (path, contents) in files(0, count, 8e5) {
        writer.start_file(path, zip::write::SimpleFileOptions::default())?;
        writer.write_all(&contents)?;
    }
    Ok(Archive::new("zip", writer.finish()?.into_inner()))
}

pub fn read(directory: &Path) -> Result<Vec<Archive>> {
    let mut archives = Vec::new();
    for entry in fs_err::read_dir(directory)? {
        let path = entry?.path();
        if let Some(kind @ ("gz" | "xz" | "zip")) = path.extension().and_then(|kind| kind.to_str()) {
            archives.push(Archive::new(kind, fs_err::read(&path)?));
        }
    }
    anyhow::ensure!(!archives.is_empty(), "{} holds no .tar.gz, .tar.xz or .zip file", directory.display());
    Ok(archives)
}
