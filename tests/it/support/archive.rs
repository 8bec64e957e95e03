//! Builds archives in memory.

use std::io::{Cursor, Write};

use zip::write::SimpleFileOptions;

#[derive(Clone, Default)]
pub struct Archive(Vec<(String, Member)>);

#[derive(Clone)]
enum Member {
    File { contents: Vec<u8>, mode: u32 },
    Link { target: String },
    HardLink { target: String },
}

impl Archive {
    /// Ordinary files, as paths and texts.
    pub fn of(files: &[(&str, &str)]) -> Self {
        files.iter().fold(Self::default(), |archive, (path, text)| archive.file(path, text))
    }

    pub fn file(self, path: &str, contents: impl AsRef<[u8]>) -> Self {
        self.with(path, Member::File { contents: contents.as_ref().to_vec(), mode: 0o644 })
    }

    pub fn executable(self, path: &str, contents: impl AsRef<[u8]>) -> Self {
        self.with(path, Member::File { contents: contents.as_ref().to_vec(), mode: 0o755 })
    }

    pub fn link(self, path: &str, target: &str) -> Self {
        self.with(path, Member::Link { target: target.to_owned() })
    }

    pub fn with_mode(self, path: &str, mode: u32) -> Self {
        self.with(path, Member::File { contents: path.into(), mode })
    }

    /// Only a tar file can hold one.
    pub fn hard_link(self, path: &str, target: &str) -> Self {
        self.with(path, Member::HardLink { target: target.to_owned() })
    }

    fn with(mut self, path: &str, member: Member) -> Self {
        self.0.push((path.to_owned(), member));
        self
    }

    pub fn tar(&self) -> Vec<u8> {
        let mut tar = tar::Builder::new(Vec::new());
        for (path, member) in &self.0 {
            let mut header = tar::Header::new_gnu();
            header.set_mtime(1_600_000_000);
            match member {
                Member::File { contents, mode } => {
                    header.set_mode(*mode);
                    header.set_size(contents.len() as u64);
                    tar.append_data(&mut header, path, &contents[..]).unwrap();
                }
                Member::Link { target } | Member::HardLink { target } => {
                    let is_hard = matches!(member, Member::HardLink { .. });
                    header.set_entry_type(if is_hard {
                        tar::EntryType::Link
                    } else {
                        tar::EntryType::Symlink
                    });
                    header.set_mode(0o777);
                    header.set_size(0);
                    tar.append_link(&mut header, path, target).unwrap();
                }
            }
        }
        tar.into_inner().unwrap()
    }

    pub fn tar_gz(&self) -> Vec<u8> {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(&self.tar()).unwrap();
        gzip.finish().unwrap()
    }

    pub fn zip(&self) -> Vec<u8> {
        let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
        for (path, member) in &self.0 {
            match member {
                Member::File { contents, mode } => {
                    zip.start_file(path, SimpleFileOptions::default().unix_permissions(*mode)).unwrap();
                    zip.write_all(contents).unwrap();
                }
                Member::HardLink { .. } => panic!("a zip file holds no hard link"),
                Member::Link { target } => {
                    zip.add_symlink(path, target, SimpleFileOptions::default()).unwrap()
                }
            }
        }
        zip.finish().unwrap().into_inner()
    }
}
