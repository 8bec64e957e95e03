//! `downloads`.

use std::fmt::Write;

use serde_json::json;

use super::session::FetchFlags;
use super::{Context, Exit};
use crate::ops::downloads as ops;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Downloads {
    #[command(flatten)]
    flags: FetchFlags,
}

const EXAMPLES: &str = "\
The columns, with tabs between them, are the checksum, the size, who asked, the URLs and the canonical ID.

Examples:
  repofetch downloads | cut -f4
  repofetch downloads @zlib --json";

impl Downloads {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let (session, exit) = self.flags.fetch(context, |options| context.open(options.for_report()))?;
        let Some(session) = session else { return Ok(exit) };
        let (mut text, mut downloads, mut registry_files) = (String::new(), Vec::new(), Vec::new());
        for (asker, record) in ops::downloads(&session) {
            let [urls, id] = [&record.urls.join(" "), &record.canonical_id]
                .map(|text| text.replace(char::is_control, " "));
            let remark = if record.pinned { "" } else { "\tunpinned" };
            writeln!(text, "{}\t{}\t{asker}\t{urls}\t{id}{remark}", record.checksum, record.size)?;
            let mut fields = serde_json::to_value(&record)?;
            fields["for"] = asker.to_string().into();
            downloads.push(fields);
        }
        for file in ops::registry_downloads(&session)? {
            let size = ops::cached_registry_file(&session, &file)
                .and_then(|cached| Some(cached.metadata().ok()?.len()));
            let shown_size = size.map_or_else(|| "-".to_owned(), |size| size.to_string());
            writeln!(text, "{}\t{shown_size}\tmodule resolution\t{}\t", file.checksum, file.url)?;
            registry_files.push(json!({ "url": file.url, "checksum": file.checksum, "size": size }));
        }
        context
            .console
            .print_either(&json!({ "downloads": downloads, "registry_files": registry_files }), text)?;
        session.close();
        Ok(exit)
    }
}
