//! `vendor`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::session::{FetchFlags, GOES_STALE};
use super::{Context, Exit, Usage};
use crate::config::FolderFlag;
use crate::ops::Remark;
use crate::ops::vendor::{Leftovers, vendor};

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Vendor {
    /// The folder to write
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    flags: FetchFlags,
}

const EXAMPLES: &str = "\
Bazel uses these trees without checking them, so run this again when a dependency changes.

Examples:
  repofetch vendor third_party/vendor && bazel build --vendor_dir=third_party/vendor //...
  repofetch vendor third_party/vendor @zlib";

impl Vendor {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        if self.folder.as_os_str().as_bytes().starts_with(b"@") {
            return Err(Usage::error("the folder comes first, as in `repofetch vendor DIR @zlib`"));
        }
        let (wants_all, folder) = (self.flags.wants_all(), context.invocation.places.resolve(&self.folder));
        let (session, exit) = self.flags.fetch(context, |mut options| {
            // A stale tree is mended from its rule, not from itself.
            options.bazel.vendor_dir = FolderFlag::Unset;
            context.open_for_bazel(options)
        })?;
        let Some(session) = session else { return Ok(exit) };
        let leftovers = if wants_all && exit == Exit::Success { Leftovers::Remove } else { Leftovers::Keep };
        let vendored = vendor(&session, &folder, leftovers)?;
        let left_out =
            vendored.left_out.iter().map(|Remark { name, reason }| format!("Left out {name}: {reason}\n"));
        let summary = format!(
            "{}: {} written, {} unchanged, {} removed.\n",
            folder.display(),
            vendored.written.len(),
            vendored.unchanged.len(),
            vendored.removed.len(),
        );
        context.console.print_either(&vendored, left_out.chain([summary]).collect::<String>())?;
        context.reporter.note(GOES_STALE);
        session.close();
        Ok(exit)
    }
}
