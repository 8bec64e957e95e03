//! `vendor`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;

use super::session::{FetchFlags, GOES_STALE};
use super::values::some_of;
use super::{Context, Exit, Usage};
use crate::config::DirectoryFlag;
use crate::ops::Remark;
use crate::ops::hand_over::HandOver;
use crate::ops::vendor::{Leftovers, vendor};

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Vendor {
    /// The directory to write
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    #[command(flatten)]
    flags: FetchFlags,
}

const EXAMPLES: &str = "\
Run this again when a dependency changes. It tells what a build would still download.

Examples:
  repofetch vendor third_party/vendor --listed && bazel build --vendor_dir=third_party/vendor //...
  repofetch vendor third_party/vendor @zlib";

impl Vendor {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        if self.directory.as_os_str().as_bytes().starts_with(b"@") {
            return Err(Usage::error("the directory comes first, as in `repofetch vendor DIR @zlib`"));
        }
        let (wants_all, directory) =
            (self.flags.wants_all(), context.invocation.places.resolve(&self.directory));
        let mut hand_over = None;
        let (session, exit) = self.flags.fetch(context, |mut options| {
            // A stale tree is mended from its rule, not from itself.
            options.bazel.vendor_dir = DirectoryFlag::Unset;
            hand_over = Some(HandOver::new(options.clone(), &context.interrupt));
            context.open_for_bazel(options)
        })?;
        let Some(session) = session else { return Ok(exit) };
        let leftovers = if wants_all && exit == Exit::Success { Leftovers::Remove } else { Leftovers::Keep };
        let bazel = hand_over.as_ref().and_then(|hand_over| hand_over.caches().ok());
        let vendored = vendor(&session, bazel.map(Arc::as_ref), &directory, leftovers)?;
        let mut by_reason = IndexMap::<_, Vec<_>>::new();
        vendored
            .left_out
            .iter()
            .for_each(|Remark { name, reason }| by_reason.entry(reason).or_default().push(name));
        let left_out =
            by_reason.into_iter().map(|(reason, names)| format!("Left out {}: {reason}\n", some_of(names)));
        let summary = format!(
            "{}: {} written, {} unchanged, {} removed.\n",
            directory.display(),
            vendored.written.len(),
            vendored.unchanged.len(),
            vendored.removed.len(),
        );
        context.console.print_either(&vendored, left_out.chain([summary]).collect::<String>())?;
        if !vendored.pinned.is_empty() {
            context.reporter.note(format_args!("pinned {}. {GOES_STALE}", some_of(&vendored.pinned)));
        }
        if !vendored.needs_network.is_empty() {
            let lines =
                vendored.needs_network.iter().map(|Remark { name, reason }| format!("\n  {name}: {reason}"));
            context.reporter.warn(format_args!(
                "a build with this directory still needs the network; `repofetch mirror` covers these too:{}",
                String::from_iter(lines)
            ));
        }
        session.close();
        Ok(exit)
    }
}
