//! One build of Bazel, and the files that it carries. Its program is a zip of its install base.

mod run;

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use fs_err::os::unix::fs::OpenOptionsExt;
use zip::ZipArchive;
use zip::result::ZipError;

pub(crate) use self::run::{in_batch, run};
use crate::best_effort::best_effort;
use crate::digest::{Digest, Fingerprint};
use crate::interp::Embedded;
use crate::release::Release;
use crate::state_file::StateFile;
use crate::tasks::lock;

type Zip = ZipArchive<BufReader<File>>;

const KEY_FILE: &str = "install_base_key";
const SERVER_JAR: &str = "A-server.jar";

/// Bazel appends these files from its jar to `WORKSPACE`, in this order.
const WORKSPACE_PARTS: &str = "coverage jdk android_remote_tools local_config_platform \
    cc_configure xcode_configure sh_configure rules_license rules_suffix";

pub(crate) struct Installation {
    /// This is the program to run, which may be a script in front of Bazel.
    pub(crate) program: PathBuf,
    /// The release's suffix holds the rest of the build's label, since rules can see that.
    pub(crate) release: Release,
    identity: Digest,
    files: Files,
}

enum Files {
    Packed(Mutex<Zip>),
    InstallBase(PathBuf),
}

impl Installation {
    /// Opens the Bazel binary or the install base at `location`. Returns `None` if it is neither.
    pub(crate) fn open(location: &Path, program: &Path) -> Option<Self> {
        let files = if location.is_dir() {
            Files::InstallBase(location.to_owned())
        } else {
            let file = File::open(location).ok().filter(ends_like_bazel)?;
            Files::Packed(Mutex::new(ZipArchive::new(BufReader::new(file)).ok()?))
        };
        let label = String::from_utf8(files.read("build-label.txt").ok()??).ok()?;
        let identity = Fingerprint::new("bazel").field(&label).field(files.read(KEY_FILE).ok()??).finish();
        Some(Self { program: program.to_owned(), release: label.trim().parse().ok()?, identity, files })
    }

    /// Switches to the files in `--install_base` if they belong to this program, since Bazel runs from those.
    pub(crate) fn read_from_install_base(&mut self, directory: &Path) {
        let key = |bazel: &Self| bazel.files.read(KEY_FILE).ok();
        if let Some(unpacked) = Self::open(directory, &self.program)
            && key(&unpacked) == key(self)
        {
            *self = unpacked;
        }
    }

    /// Returns the CPU that a build for macOS is for, as Rust names it. Rosetta runs one for another CPU too.
    pub(crate) fn cpu_on_macos(&self) -> Option<&'static str> {
        // The header of a Mach-O program has a magic number, and then the type of the CPU.
        match self.files.read("process-wrapper").ok()??.first_chunk()? {
            [0xcf, 0xfa, 0xed, 0xfe, 0x07, 0, 0, 1] => Some("x86_64"),
            [0xcf, 0xfa, 0xed, 0xfe, 0x0c, 0, 0, 1] => Some("aarch64"),
            _ => None,
        }
    }

    pub(crate) fn is_unpacked(&self) -> bool {
        matches!(self.files, Files::InstallBase(_))
    }

    /// Takes the release from the server's jar. Rules see that label, and whoever unpacked a distribution's build may
    /// have tidied it. Reading the jar is slow, so the label is saved in `state_directory`.
    pub(crate) fn use_label_of_server(&mut self, state_directory: Option<&Path>) {
        let Files::InstallBase(root) = &self.files else { return };
        if self.release == self.release.without_build_note() {
            return;
        }
        let jar_size = root.join(SERVER_JAR).metadata().map(|jar| jar.len()).unwrap_or_default();
        let name = format!("label-{:.16}-{jar_size}", self.identity);
        let file = state_directory.map(|directory| StateFile::at(directory.join(name)));
        let label = file.as_ref().and_then(StateFile::load::<String>).or_else(|| {
            let label = self.label_in_server_jar()?;
            if let Some(file) = &file {
                file.save(&label);
            }
            Some(label)
        });
        if let Some(release) = label.and_then(|label| label.parse().ok()) {
            self.release = release;
        }
    }

    fn label_in_server_jar(&self) -> Option<String> {
        let files = self.server_files(&["build-data.properties".to_owned()]);
        let properties = best_effort("read the label of Bazel's server", files)?.pop()?;
        let mut lines = str::from_utf8(&properties).ok()?.lines();
        lines.find_map(|line| line.strip_prefix("build.label=")).map(str::to_owned)
    }

    /// Reads the members of the server's jar whose names end in these, in that order.
    pub(crate) fn server_files(&self, endings: &[String]) -> io::Result<Vec<Vec<u8>>> {
        let jar = match &self.files {
            Files::InstallBase(root) => fs_err::File::open(root.join(SERVER_JAR))?.into(),
            Files::Packed(zip) => {
                let mut copy = tempfile::tempfile()?;
                io::copy(&mut lock(zip).by_name(SERVER_JAR)?, &mut copy)?;
                copy.rewind().map(|()| copy)?
            }
        };
        let mut jar = ZipArchive::new(BufReader::new(jar))?;
        let names = names(&jar)?;
        let wanted = endings.iter().filter_map(|ending| names.iter().find(|name| name.ends_with(ending)));
        wanted.filter_map(|name| read_member(&mut jar, name).transpose()).collect()
    }
}

/// Looks for the name of Bazel's key file at the end of a program. That is much quicker than a search for the zip
/// directory in a large program that has none.
fn ends_like_bazel(file: &File) -> bool {
    let size = file.metadata().ok().filter(|file| file.is_file()).map_or(0, |file| file.len());
    let mut end = vec![0; size.min(4096) as usize];
    file.read_exact_at(&mut end, size.saturating_sub(4096)).is_ok()
        && memchr::memmem::find(&end, KEY_FILE.as_bytes()).is_some()
}

fn names(zip: &Zip) -> io::Result<Vec<String>> {
    zip.file_names().map(|name| Ok(name?.into_owned())).collect()
}

fn read_member(zip: &mut Zip, name: &str) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    match zip.by_name(name) {
        Err(ZipError::FileNotFound) => Ok(None),
        member => member?.read_to_end(&mut bytes).map(|_| Some(bytes)),
    }
}

impl Files {
    fn read(&self, path: &str) -> io::Result<Option<Vec<u8>>> {
        match self {
            Self::Packed(zip) => read_member(&mut lock(zip), path),
            Self::InstallBase(root) => match fs_err::read(root.join(path)) {
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::NotFound | ErrorKind::IsADirectory | ErrorKind::NotADirectory
                    ) =>
                {
                    Ok(None)
                }
                other => other.map(Some),
            },
        }
    }

    fn paths(&self) -> io::Result<Vec<String>> {
        match self {
            Self::Packed(zip) => names(&lock(zip)),
            Self::InstallBase(root) => {
                let mut paths = Vec::new();
                crate::tree::walk(root, |path, _| {
                    paths.push(path.to_string_lossy().into_owned());
                    io::Result::Ok(())
                })?;
                Ok(paths)
            }
        }
    }
}

impl Embedded for Installation {
    fn identity(&self) -> Digest {
        self.identity
    }

    fn tool(&self, path: &str) -> io::Result<Option<Vec<u8>>> {
        self.files.read(&format!("embedded_tools/{path}"))
    }

    fn unpack(&self, directory: &str, root: &Path) -> io::Result<()> {
        for path in self.files.paths()? {
            let below = path.strip_prefix(directory).and_then(|rest| rest.strip_prefix('/'));
            // The server's own Java runtime is large, and no rule uses it.
            let Some(below) = below.filter(|below| !below.starts_with("jdk/") && !below.ends_with('/'))
            else {
                continue;
            };
            if let Some(bytes) = self.files.read(&path)? {
                let target = crate::tree::writable_path(root, &root.join(below)).map_err(io::Error::other)?;
                let mut file =
                    fs_err::OpenOptions::new().write(true).create_new(true).mode(0o777).open(target)?;
                io::Write::write_all(&mut file, &bytes)?;
            }
        }
        Ok(())
    }

    fn workspace_additions(&self) -> io::Result<String> {
        let endings =
            Vec::from_iter(WORKSPACE_PARTS.split_whitespace().map(|part| format!("/{part}.WORKSPACE")));
        Ok(String::from_utf8_lossy(&self.server_files(&endings)?.join(&b'\n')).into_owned())
    }
}
