//! Unpacks archives into a rule's tree.
//!
//! A reader for each format hands members to the [`Unpacker`], which places them and shares out the
//! writing. They land in a directory that holds no link until every file is written, so no name can
//! lead out of it.
//!
//! The tree is the one that Bazel unpacks. Where it would not be, or Bazel would fail, the [`Findings`] say so.

mod ar;
mod compression;
mod error;
mod findings;
mod format;
mod layout;
mod member_data;
mod merge;
mod options;
mod output;
mod placement;
mod seven_zip;
mod staged;
mod stream_header;
mod tar;
mod unpacker;
mod zip;

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use self::compression::Decompressor;
use self::error::Problem;
use self::layout::{Layout, Unpacked};
use self::member_data::PLAIN_MODE;
pub(crate) use self::options::{Form, Limits, Options};
use self::output::Output;
use self::unpacker::Unpacker;
pub(crate) use self::{error::Error, findings::Findings, format::Format, staged::Staged};
use crate::interrupt::Interrupt;
use crate::tasks::{Core, Helpers};
use crate::tree::Draft;

pub(crate) enum Source {
    Stream(Box<dyn Read + Send>),
    /// The file must be positioned at its start.
    File(File),
}

/// Unpacks an archive for `destination`, an absolute path in the draft. The result is undone unless it is committed.
pub(crate) fn unpack<'a>(
    source: Source,
    options: &Options,
    draft: &'a Draft,
    destination: &Path,
    interrupt: &Interrupt,
) -> Result<Staged<'a>, Error> {
    let stage = || {
        if options.form == Form::AsArchived {
            // An archive may give a file the very mode and time that the draft knows sealed ones by.
            draft.unseal_files().map_err(Problem::Disk)?;
        }
        let mut staged = Staged::begin(draft, destination, options)?;
        let output = Output::open(staged.directory(), options.form)?;
        let layout = Layout::new(options, &output, destination);
        let unpacked = read(source, options, layout, interrupt, staged.directory())?;
        staged.set_result(output.into_sealed_files(), unpacked);
        Ok(staged)
    };
    stage().map_err(|problem| Error::new(&options.file_name, problem))
}

/// Runs the reader for the archive's format. `scratch` is a directory for a temporary copy of a stream.
fn read(
    source: Source,
    options: &Options,
    layout: Layout,
    interrupt: &Interrupt,
    scratch: &Path,
) -> Result<Unpacked, Problem> {
    let _core = Core::occupy();
    std::thread::scope(|scope| {
        let mut unpacker = Unpacker::new(layout, Helpers::new(scope), interrupt);
        match options.format {
            Format::Tar(None) => tar::read(&mut member_data::buffered(source.into_stream()), &mut unpacker)?,
            Format::Tar(Some(compression)) => {
                let mut stream = member_data::buffered(Decompressor::new(compression, source.into_stream())?);
                tar::read(&mut stream, &mut unpacker)?;
                // A compressed stream has its checksum at the very end.
                unpacker.skip(&mut stream)?;
                stream.get_ref().report(false, &mut unpacker.layout.findings);
            }
            Format::Single(compression) => {
                let mut stream = member_data::buffered(Decompressor::new(compression, source.into_stream())?);
                let (name, modified) =
                    stream.get_ref().single_file(&options.file_name, &mut unpacker.layout.findings);
                unpacker.unstripped_file(&name, PLAIN_MODE, modified, unpacker.any_length(), &mut stream)?;
                stream.get_ref().report(true, &mut unpacker.layout.findings);
            }
            Format::Ar => ar::read(&mut member_data::buffered(source.into_stream()), &mut unpacker)?,
            Format::Zip => zip::read(source.into_file(scratch)?, &mut unpacker)?,
            Format::SevenZip => seven_zip::read(source.into_file(scratch)?, &mut unpacker)?,
        }
        unpacker.finish()
    })
}

impl Source {
    fn into_stream(self) -> Box<dyn Read> {
        match self {
            Self::Stream(stream) => Box::new(Arriving(stream)),
            Self::File(file) => Box::new(file),
        }
    }

    /// Returns a file to seek in. A stream is first copied to a temporary file in `scratch`.
    fn into_file(self, scratch: &Path) -> Result<File, Problem> {
        match self {
            Self::File(file) => Ok(file),
            Self::Stream(mut stream) => tempfile::tempfile_in(scratch)
                .and_then(|mut file| io::copy(&mut stream, &mut file).and(file.rewind()).and(Ok(file)))
                .map_err(Problem::Disk),
        }
    }
}

/// A stream that may wait for the network, and leaves its core to others meanwhile.
struct Arriving(Box<dyn Read + Send>);

impl Read for Arriving {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Core::idle(|| self.0.read(buffer))
    }
}
