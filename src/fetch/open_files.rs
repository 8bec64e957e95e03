//! Keeps a run within the limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// What one fetch may hold: its key's lock, a connection, a download and its readers, the files being unpacked, pipes.
const PER_JOB: u64 = 12;

/// For the standard streams, the output base, the index, the runtime and idle connections.
const RESERVED: u64 = 32;

/// Returns the limit that holds now. Each lease is an open file, and a workspace may have thousands.
pub(super) fn raise_open_files_limit() -> u64 {
    /// macOS refuses more, and some programs that rules run close every possible descriptor.
    const WANTED: [u64; 2] = [65_536, 10_240];
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let present = current.unwrap_or(u64::MAX);
    let raised = WANTED.into_iter().map(|wanted| wanted.min(maximum.unwrap_or(u64::MAX))).find(|limit| {
        present >= *limit || setrlimit(Resource::Nofile, Rlimit { current: Some(*limit), maximum }).is_ok()
    });
    // Once there are threads, Linux pauses for milliseconds each time that the table of descriptors grows.
    _ = rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), 4095);
    present.max(raised.unwrap_or(0))
}

/// How many repositories can be made at once. Under a low limit, leases take a quarter of it.
pub(super) fn jobs_within(limit: u64) -> usize {
    ((limit - limit / 4).saturating_sub(RESERVED) / PER_JOB).try_into().unwrap_or(usize::MAX).max(1)
}
