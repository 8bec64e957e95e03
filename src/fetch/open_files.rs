//! Keeps a run within the limit on open files.

use rustix::process::{Resource, getrlimit};

use crate::best_effort::best_effort;

/// One fetch may hold this many files open: its key's lock, a connection, a download and its readers, the files being
/// unpacked, and pipes.
const PER_JOB: u64 = 12;

/// This many are kept for the standard streams, the output base, the index, the runtime and idle connections.
const RESERVED: u64 = 32;

/// Raises the soft limit on open files, and returns it. Each lease is an open file, and a workspace may have thousands.
pub(super) fn raise_open_files_limit() -> u64 {
    /// Some programs that rules run close every possible descriptor, so the limit is not raised any further.
    const WANTED: u64 = 65_536;
    let limit = best_effort("raise the limit on open files", rlimit::increase_nofile_limit(WANTED));
    // Once there are threads, Linux pauses for milliseconds each time that the table of descriptors grows.
    _ = rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), 4095);
    limit.or_else(|| getrlimit(Resource::Nofile).current).unwrap_or(u64::MAX)
}

/// Returns how many repositories can be made at once under this limit on open files. Under a low limit, leases take a
/// quarter of it.
pub(super) fn jobs_within(limit: u64) -> usize {
    ((limit - limit / 4).saturating_sub(RESERVED) / PER_JOB).try_into().unwrap_or(usize::MAX).max(1)
}
