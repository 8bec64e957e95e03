//! The files of a mirror.
//!
//! ```text
//! <host>/<path>                  the file of a URL
//! _other/<hash>/<name>           one whose URL makes no such path
//! _cache/content_addressable/    a repository cache, of links to those files
//! _downloader.cfg                leads every URL to the web server
//! ```

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::Mode;
use super::gather::WantedFile;
use crate::digest::Checksum;
use crate::interrupt::Interrupt;
use crate::store::Store;
use crate::{closing, text, tree};

const CACHE: &str = "_cache";
const CONFIG: &str = "_downloader.cfg";

pub(super) struct Directory {
    root: PathBuf,
    mode: Mode,
    interrupt: Interrupt,
    changed: Vec<PathBuf>,
    unchanged: usize,
}

impl Directory {
    pub(super) fn new(root: &Path, mode: Mode, interrupt: &Interrupt) -> Self {
        Self {
            root: tree::without_links(root),
            mode,
            interrupt: interrupt.clone(),
            changed: Vec::new(),
            unchanged: 0,
        }
    }

    pub(super) fn root(&self) -> &Path {
        &self.root
    }

    pub(super) fn cache(&self) -> PathBuf {
        self.root.join(CACHE)
    }

    pub(super) fn config(&self) -> PathBuf {
        self.root.join(CONFIG)
    }

    /// It is empty if there is none.
    pub(super) fn read_config(&self) -> io::Result<String> {
        match text::read_bytes(&self.config(), text::MAX_FILE_SIZE) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(String::new()),
            bytes => Ok(String::from_utf8_lossy(&bytes?)
                .trim_start_matches('\u{feff}')
                .replace("\r\n", "\n")
                .replace('\r', "\n")),
        }
    }

    pub(super) fn write_config(&mut self, config: &str) -> Result<()> {
        if self.read_config()? != config {
            self.change(Path::new(CONFIG), |path| write(path, &mut config.as_bytes()))?;
        }
        Ok(())
    }

    /// Gives `place` the file, from the download cache.
    pub(super) fn add(&mut self, place: &Path, file: &WantedFile, store: &Store) -> Result<()> {
        self.interrupt.check()?;
        let present = std::fs::File::open(self.root.join(place))
            .and_then(|present| Checksum::of_reader(file.checksum.algorithm(), present));
        // A page without a checksum may change at any time, and the copy that a check finds still serves.
        let is_good = present
            .is_ok_and(|(found, _)| found == file.checksum || !file.is_fixed && self.mode == Mode::Check);
        if is_good {
            self.unchanged += 1;
        } else {
            self.change(place, |path| {
                let cached = store
                    .open_download(&file.checksum, "")
                    .ok_or_else(|| io::Error::other("the cache has lost it; run this again"));
                write(path, &mut cached?)
            })?;
        }
        if file.is_fixed { self.add_to_cache(place, file) } else { Ok(()) }
    }

    fn add_to_cache(&mut self, place: &Path, file: &WantedFile) -> Result<()> {
        let checksum = &file.checksum;
        let directory =
            PathBuf::from_iter([CACHE, "content_addressable", checksum.algorithm().name(), &checksum.hex()]);
        let (link, target) = (directory.join("file"), Path::new("../../../..").join(place));
        // It may lead to another URL's copy, and a tool that moved the mirror may have put a file in its place.
        let cached = || {
            std::fs::File::open(self.root.join(&link))
                .and_then(|cached| Checksum::of_reader(checksum.algorithm(), cached))
        };
        let is_linked = self.root.join(&link).read_link().is_ok_and(|present| present == target);
        if !is_linked && !cached().is_ok_and(|(found, _)| found == *checksum) {
            self.change(&link, |path| fs_err::os::unix::fs::symlink(target, path))?;
        }
        for id in &file.canonical_ids {
            let marker = directory.join(format!("id-{}", Checksum::of(checksum.algorithm(), id).hex()));
            if !self.root.join(&marker).exists() {
                self.change(&marker, |path| write(path, &mut io::empty()))?;
            }
        }
        Ok(())
    }

    /// Has `make` create a file or a link, and moves that into place, so that a server never gives out a part.
    fn change(&mut self, place: &Path, make: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
        self.changed.push(place.to_owned());
        if self.mode == Mode::Check {
            return Ok(());
        }
        let replace = || {
            fs_err::create_dir_all(&self.root)?;
            let path = tree::writable_path(&self.root, &self.root.join(place))?;
            let draft = self.root.join(format!("_new-{}", std::process::id()));
            tree::remove(&draft)?;
            make(&draft)
                .and_then(|()| fs_err::rename(&draft, path))
                .inspect_err(|_| _ = tree::remove(&draft))?;
            anyhow::Ok(())
        };
        replace().with_context(|| format!("cannot write {} in the mirror", place.display()))
    }

    /// Returns the paths that were missing or different, and how many files were not. The cache's links are named only
    /// if nothing else is.
    pub(super) fn finish(mut self) -> (Vec<PathBuf>, usize) {
        if self.changed.iter().any(|path| !path.starts_with(CACHE)) {
            self.changed.retain(|path| !path.starts_with(CACHE));
        }
        self.changed.sort();
        self.changed.dedup();
        (self.changed, self.unchanged)
    }
}

fn write(path: &Path, contents: &mut impl io::Read) -> io::Result<()> {
    let mut file = fs_err::File::create_new(path)?.into_file();
    io::copy(contents, &mut file)?;
    closing::close(file)
}
