//! `mirror`.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::failures::{self, Severity};
use super::prewarm::pairs;
use super::session::Repos;
use super::session::unknown_entries;
use super::summary::write_section;
use super::values::{counted, some_of};
use super::{Context, Exit, Usage};
use crate::config::{REPOS, WorkspaceFlags};
use crate::ops::mirror::{Gathered, Mirrored, Mode, mirror};
use crate::ops::prewarm::Wanted;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Mirror {
    /// The directory to write
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    #[command(flatten)]
    repos: Repos,
    /// Take every repository of the workspace, whatever repofetch.repos lists
    #[arg(long, conflicts_with_all = [REPOS, "repo", "listed"])]
    all: bool,
    /// Write nothing; list what the directory lacks, and then exit with 1
    #[arg(long)]
    check: bool,
    /// Where a web server will serve the directory [default: as last time, or else none if Bazel can do without]
    #[arg(long, value_name = "URL", value_parser = parse_url)]
    url: Option<String>,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
It prints the flags that lead Bazel to the mirror, one on a line.

Examples:
  repofetch learn //... && repofetch mirror /srv/mirror
  repofetch mirror /srv/mirror --url=https://mirror.example.com/bazel
  repofetch mirror /srv/mirror --check";

/// It goes into a downloader config, where white space separates words, and `$` and `\` mean something.
fn parse_url(text: &str) -> Result<String, &'static str> {
    let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("it must start with http:// or https://")?;
    if !url.username().is_empty()
        || url.password().is_some()
        || url.as_str().contains(['?', '#', '$', '\\', ' '])
    {
        return Err("it may have no login, query, fragment or $");
    }
    Ok(url.into())
}

impl Mirror {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        if self.directory.as_os_str().as_bytes().starts_with(b"@") {
            return Err(Usage::error("the directory comes first, as in `repofetch mirror DIR @zlib`"));
        }
        let (places, store) = (&context.invocation.places, context.store(&self.workspace.cache)?);
        let wanted =
            if self.all { Wanted::All } else { self.repos.or_listed(places.require_workspace()?)? };
        let by_platform = self.workspace.options_by_platform(&context.invocation)?;
        let mut gathered = Gathered::new(&by_platform[0], store, &context.interrupt);
        for options in &by_platform {
            gathered.add(options.clone(), &wanted, &context.reporter)?;
        }
        if !gathered.unknown.is_empty() {
            context.console.warn(unknown_entries(&gathered.unknown));
        }
        let failed = Vec::from_iter(gathered.failures.iter().map(|(name, error)| (name.clone(), error)));
        failures::show(&context.console, &failed, Severity::Error, &by_platform[0].output_base);
        context.console.summarize();
        let (failed, directory) = (failed.len(), places.resolve(&self.directory));

        let mode = if self.check { Mode::Check } else { Mode::Write };
        let mirrored = mirror(gathered, &directory, self.url.as_deref(), mode)?;
        context.console.note(summary(&mirrored, &directory, mode, context.console.is_verbose())?.trim_end());
        if !mirrored.needs_network.is_empty() {
            context.console.warn("a build still needs the network for some repositories");
        }
        let lacking = if self.check { &mirrored.changed[..] } else { &[] };
        let lines = lacking.iter().map(|path| path.display().to_string());
        let lines = lines.chain(mirrored.flags.iter().filter(|_| !self.check).cloned());
        context.console.print_either(&mirrored, String::from_iter(lines.map(|line| line + "\n")))?;
        Ok(Exit::of_faults(failed + lacking.len()))
    }
}

fn summary(mirrored: &Mirrored, directory: &Path, mode: Mode, in_full: bool) -> anyhow::Result<String> {
    let Mirrored { changed, unchanged, url, needs_server, needs_network, ran_programs, flags } = mirrored;
    let (directory, changed) = (directory.display(), counted(changed.len(), "file", "files"));
    let mut text = match mode {
        Mode::Write => format!("{directory}: {changed} written, {unchanged} unchanged.\n"),
        Mode::Check => {
            format!("{directory}: {changed} missing or different, {unchanged} as they should be.\n")
        }
    };
    write_section(&mut text, "Not in any mirror", pairs(needs_network), in_full)?;
    if mode == Mode::Check {
        return Ok(text);
    }
    if !ran_programs.is_empty() {
        writeln!(
            text,
            "  What programs download is not mirrored. These rules ran some: {}",
            some_of(ran_programs)
        )?;
    }
    write_section(&mut text, "Only from a web server", pairs(needs_server), in_full)?;
    match url {
        Some(url) => {
            writeln!(text, "  Serve the directory at {url} with any web server, and give Bazel these flags:")?
        }
        None if flags.iter().any(|flag| flag.starts_with("--registry=")) => writeln!(
            text,
            "  MODULE.bazel.lock does not pin the registry's files, so give Bazel these flags and no other --registry:"
        )?,
        None => writeln!(text, "  Give Bazel these flags:")?,
    }
    Ok(text)
}
