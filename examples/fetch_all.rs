//! Fetches all of a workspace through the library, and keeps the cache under 10 GiB.
//!
//! ```sh
//! cargo run --example fetch_all -- examples/hello [FLAGS]
//! ```

use std::process::ExitCode;

use repofetch::{Error, Workspace};

fn main() -> ExitCode {
    run().map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run() -> Result<(), Error> {
    let mut arguments = std::env::args_os().skip(1);
    let directory = arguments.next().unwrap_or_else(|| ".".into());
    let workspace = Workspace::open(directory, arguments)?.on_message(|message| eprintln!("{message}"));

    // While these are held, the cache keeps them whatever its limit.
    let repositories = workspace.fetch_all()?;
    for repository in &repositories {
        let how = if repository.was_fetched() { "fetched" } else { "hit" };
        println!("{how} @@{} at {}", repository.name(), repository.path().display());
    }
    if let Some(cache) = workspace.cache() {
        cache.shrink_to(10 << 30)?;
        println!("the cache takes {} bytes", cache.size()?);
    }
    Ok(())
}
