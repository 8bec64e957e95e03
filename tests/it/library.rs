//! The public Rust API.

use std::sync::mpsc;
use std::time::Duration;

use crate::support::{Workspace, read};

fn open(workspace: &Workspace) -> repofetch::Workspace {
    let flags = [
        "--ignore_all_rc_files".to_owned(),
        format!("--repository_cache={}", workspace.cache.display()),
        format!("--output_base={}", workspace.output_base.display()),
        format!("--downloader_config={}", workspace.downloader_config.display()),
    ];
    repofetch::Workspace::open(&workspace.root, flags).unwrap()
}

#[test]
fn each_fetch_sees_the_workspace_as_it_is_then() {
    let files = Workspace::new();
    files.shared_rule("foo", "print('making')\nctx.file('x', 'one')").rule("bar", "ctx.file('y')");
    let (sender, messages) = mpsc::channel();
    let workspace = open(&files).on_message(move |text| sender.send(text.to_owned()).unwrap());

    let fetched = workspace.fetch(["@bar", "@foo"]).unwrap();
    let facts: Vec<_> =
        fetched.iter().map(|repo| (repo.name(), repo.was_fetched(), repo.is_shared())).collect();
    assert_eq!(facts, [("+make2+bar", true, false), ("+make+foo", true, true)]);
    assert_eq!(messages.try_iter().collect::<Vec<_>>(), ["making"]);
    assert!(workspace.fetch_all().unwrap().iter().all(|repo| !repo.was_fetched()));

    files.shared_rule("foo", "ctx.file('x', 'two')");
    assert_eq!(read(workspace.fetch(["@foo"]).unwrap()[0].path().join("x")), "two");
    assert!(workspace.fetch(["@fooo"]).unwrap_err().to_string().contains("did you mean @foo?"));
    assert!(repofetch::Workspace::open(&files.root, ["--no_such_flag"]).is_err());
}

#[test]
fn the_cache_spares_a_repository_that_is_held() {
    let files = Workspace::new();
    files.shared_rule("foo", "ctx.file('x', 'text')");
    let workspace = open(&files);
    let (cache, held) = (workspace.cache().unwrap(), workspace.fetch(["@foo"]).unwrap().remove(0));
    let file = held.path().join("x");
    assert_eq!(cache.shrink_to(1).unwrap(), 0);
    assert_eq!(cache.verify().unwrap().len(), 0);
    assert_eq!(read(&file), "text");

    let size = cache.size().unwrap();
    drop(held);
    // A process that another test is starting shares our descriptors for a moment, and so the lease.
    crate::support::wait_until("it is evicted", || cache.remove_unused_for(Duration::ZERO).unwrap() > 0);
    assert!(!file.exists() && cache.size().unwrap() < size);
}

#[test]
fn the_example_runs() {
    // Plain `cargo test` builds the examples.
    let files = Workspace::new();
    let program = std::path::Path::new(env!("CARGO_BIN_EXE_repofetch")).with_file_name("examples/fetch_all");
    let mut command = files.program(program);
    files.shared_rule("foo", "ctx.file('x')");
    crate::support::Outcome::of(&mut command)
        .succeeds()
        .mentions("fetched @@+make+foo")
        .mentions("the cache takes");
}
