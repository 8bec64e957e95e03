//! The log that `--verbose` and `REPOFETCH_LOG` turn on.

use std::io;

use anyhow::Result;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::time::uptime;
use tracing_subscriber::layer::SubscriberExt;

use super::console::Console;
use crate::config::Usage;
use crate::redact::redact;

const VARIABLE: &str = "REPOFETCH_LOG";
const CRATE: &str = env!("CARGO_CRATE_NAME");

pub(super) fn start(console: &Console) -> Result<()> {
    let wanted = std::env::var(VARIABLE).ok().filter(|wanted| !wanted.trim().is_empty());
    let Some(wanted) = wanted.as_deref().or(console.is_verbose().then_some("debug")) else { return Ok(()) };
    let targets = targets(wanted).ok_or_else(|| {
        Usage::error(format_args!("{VARIABLE} is {wanted:?}; write a level or several, as in info,net=debug"))
    })?;
    let console = console.clone();
    let lines =
        tracing_subscriber::fmt::layer().with_timer(uptime()).with_writer(move || Line(console.clone()));
    // A program that embeds the command line may have a subscriber of its own.
    _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(targets).with(lines));
    Ok(())
}

/// `LEVEL` or `DIRECTORY=LEVEL`, with commas between. Other crates stay silent, as they may log headers.
fn targets(wanted: &str) -> Option<Targets> {
    wanted.split(',').map(str::trim).try_fold(Targets::new(), |targets, directive| {
        let (directory, level) = directive.split_once('=').unwrap_or(("", directive));
        let target = match directory.strip_prefix(CRATE).unwrap_or(directory).trim_start_matches(':') {
            "" => CRATE.to_owned(),
            directory => format!("{CRATE}::{directory}"),
        };
        Some(targets.with_target(target, level.parse::<LevelFilter>().ok()?))
    })
}

/// Each event is written in one call.
struct Line(Console);

impl io::Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.log(&redact(&String::from_utf8_lossy(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
