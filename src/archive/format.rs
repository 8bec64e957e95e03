//! The formats, and how a file's name tells them apart.

use super::Error;
use super::error::Problem;
use crate::release::{Feature, Release};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Tar(Option<Compression>),
    /// One compressed file.
    Single(Compression),
    Zip,
    Ar,
    SevenZip,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    Gzip,
    Xz,
    Zstd,
    Bzip2,
    Brotli,
}

/// The first ending that fits a file's name decides its format.
const ENDINGS: [(&str, Format); 24] = [
    ("zip", Format::Zip),
    ("jar", Format::Zip),
    ("war", Format::Zip),
    ("aar", Format::Zip),
    ("nupkg", Format::Zip),
    ("whl", Format::Zip),
    ("tar", Format::Tar(None)),
    ("tar.gz", Format::Tar(Some(Compression::Gzip))),
    ("tgz", Format::Tar(Some(Compression::Gzip))),
    ("tar.xz", Format::Tar(Some(Compression::Xz))),
    ("txz", Format::Tar(Some(Compression::Xz))),
    ("tar.zst", Format::Tar(Some(Compression::Zstd))),
    ("tzst", Format::Tar(Some(Compression::Zstd))),
    ("tar.bz2", Format::Tar(Some(Compression::Bzip2))),
    ("tbz", Format::Tar(Some(Compression::Bzip2))),
    ("tar.br", Format::Tar(Some(Compression::Brotli))),
    ("gz", Format::Single(Compression::Gzip)),
    ("xz", Format::Single(Compression::Xz)),
    ("zst", Format::Single(Compression::Zstd)),
    ("bz2", Format::Single(Compression::Bzip2)),
    ("br", Format::Single(Compression::Brotli)),
    ("ar", Format::Ar),
    ("deb", Format::Ar),
    ("7z", Format::SevenZip),
];

impl Format {
    pub(crate) fn from_file_name(name: &str) -> Result<Self, Error> {
        let fits = |ending: &str| name.strip_suffix(ending).is_some_and(|stem| stem.ends_with('.'));
        ENDINGS.iter().find(|(ending, _)| fits(ending)).map(|(_, format)| *format).ok_or_else(|| {
            Error::new(name, Problem::UnknownFormat(ENDINGS.map(|(ending, _)| ending).join(", ")))
        })
    }

    /// Whether a release of Bazel unpacks an archive of this format and name.
    pub(crate) fn is_read_by(self, release: &Release, name: &str) -> bool {
        match self {
            Self::Tar(Some(Compression::Brotli)) | Self::Single(Compression::Brotli) => {
                release.has(Feature::BrotliArchives)
            }
            Self::Single(_) | Self::SevenZip => release.has(Feature::SevenZipAndSingleFiles),
            Self::Zip if name.ends_with(".whl") => release.has(Feature::WheelArchives),
            Self::Tar(_) | Self::Zip | Self::Ar => true,
        }
    }

    /// Whether Bazel gives files the modes that the archive has for them.
    pub(super) fn has_modes(self) -> bool {
        !matches!(self, Self::Single(_) | Self::SevenZip)
    }

    /// Whether unpacking can begin before the last byte has arrived.
    pub(crate) fn streams(self) -> bool {
        !matches!(self, Self::Zip | Self::SevenZip)
    }
}

impl Compression {
    /// The most bytes that [`Self::matches_magic`] looks at.
    pub(super) const MAGIC_LENGTH: usize = 6;

    /// Returns whether `head` starts a stream of this kind. Brotli has no magic number, so it never matches.
    pub(super) fn matches_magic(self, head: &[u8]) -> bool {
        match self {
            Self::Gzip => matches!(head, [0x1F, 0x8B, ..]),
            Self::Xz => matches!(head, [0xFD, b'7', b'z', b'X', b'Z', 0, ..]),
            Self::Zstd => matches!(head, [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..]),
            Self::Bzip2 => matches!(head, [b'B', b'Z', b'h', b'1'..=b'9', ..]),
            Self::Brotli => false,
        }
    }

    pub(super) fn description(self) -> &'static str {
        match self {
            Self::Gzip => "a gzip file",
            Self::Xz => "an xz file",
            Self::Zstd => "a zstd file",
            Self::Bzip2 => "a bzip2 file",
            Self::Brotli => "a brotli file",
        }
    }
}

/// Says that a file that begins with `head` is not what was `expected`, and what it may be instead.
pub(super) fn wrong_format(expected: &'static str, head: &[u8]) -> Problem {
    let other_format = (ENDINGS.iter())
        .find_map(|(_, format)| match format {
            Format::Tar(Some(compression)) if compression.matches_magic(head) => {
                Some(compression.description())
            }
            _ => None,
        })
        .or_else(|| head.starts_with(b"PK\x03\x04").then_some("a zip file"))
        .or_else(|| (head.get(257..262) == Some(b"ustar")).then_some("a tar file"));
    let hint = match (other_format, head.trim_ascii_start()) {
        (Some(other), _) => format!(" but {other}; set `type` to say so"),
        (None, [b'<', ..]) => " but a web page; check the URL, and whether it needs a login".to_owned(),
        (None, _) if head.is_empty() => " but empty".to_owned(),
        (None, _) => String::new(),
    };
    Problem::WrongFormat { expected, hint }
}
