//! The public Rust API.

use std::sync::mpsc;
use std::time::Duration;

use crate::support::{Workspace, read};

fn open(workspace: &Workspace) -> repofetch::Workspace {
    open_with(workspace, [])
}

fn open_with(workspace: &Workspace, more: impl IntoIterator<Item = String>) -> repofetch::Workspace {
    let flags = [
        "--ignore_all_rc_files".to_owned(),
        format!("--repository_cache={}", workspace.cache.display()),
        format!("--output_base={}", workspace.output_base.display()),
        format!("--downloader_config={}", workspace.downloader_config.display()),
    ];
    repofetch::Workspace::open(&workspace.root, flags.into_iter().chain(more)).unwrap()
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

#[test]
fn an_error_has_a_kind_and_a_source() {
    use std::error::Error as _;

    use repofetch::ErrorKind;

    let files = Workspace::new();
    files.rule("bad", "fail('no luck')").rule("blocked", "ctx.download('https://example.com/x', 'x')");
    let workspace = open(&files);
    let error = |name| workspace.fetch([name]).unwrap_err();
    let kinds = ["@bad", "@blocked", "@nothing", "@@nothing+"].map(|name| error(name).kind());
    let expected =
        [ErrorKind::Other, ErrorKind::Download, ErrorKind::NoSuchRepository, ErrorKind::NoSuchRepository];
    assert_eq!(kinds, expected);
    assert!(error("@blocked").source().unwrap().to_string().contains("blocks"));
    let usage = repofetch::Workspace::open(&files.root, ["--no_such_flag"]).unwrap_err();
    assert_eq!(usage.kind(), ErrorKind::Usage);

    std::fs::remove_dir_all(&files.output_base).unwrap();
    crate::support::write(&files.output_base, "a file");
    let error = error("@bad");
    assert_eq!(error.kind(), ErrorKind::Io);
    assert!(error.source().unwrap().is::<std::io::Error>());
}

#[test]
fn learns_and_prewarms() {
    let files = Workspace::new();
    files.shared_rule("foo", "ctx.file('x')").rule("bad", "fail('no luck')");
    let bazel = files.outside("bazel");
    for name in ["+make+foo", "gone+"] {
        crate::support::write(bazel.join(format!("external/{name}/x")), "");
        crate::support::write(bazel.join(format!("external/@{name}.marker")), "");
    }
    let workspace = open_with(&files, [format!("--bazel_output_base={}", bazel.display())]);
    assert_eq!(workspace.learn().unwrap(), ["+make+foo", "gone+"]);

    let listed = workspace.prewarm_listed().unwrap();
    assert_eq!(Vec::from_iter(listed.shared()), ["+make+foo"]);
    assert_eq!((Vec::from_iter(listed.unknown()), listed.failures().count()), (vec!["gone+"], 0));
    assert_eq!(listed.given_to_bazel().count(), 0);
    assert!(
        listed.left_to_bazel().all(|(_, reason)| reason.contains("no bazel"))
            && listed.left_to_bazel().count() == 1,
        "{listed:?}"
    );
    let named = workspace.prewarm(["*"]).unwrap();
    let [(name, error)] = Vec::from_iter(named.failures())[..] else { panic!("{named:?}") };
    assert!(name == "+make2+bad" && error.to_string().contains("no luck"), "{named:?}");
}

#[test]
fn a_call_shows_its_progress_and_can_be_cancelled() {
    use repofetch::{Cancellation, ErrorKind, Event};

    let (files, server) = (Workspace::new(), crate::support::Server::start());
    let file = server.serve("/x", "text");
    files.rule("quick", &format!("ctx.download('{}', 'x', sha256 = '{}')", file.url, file.sha256));
    files.rule("endless", "ctx.file('x')\nprint('half made')\nctx.execute(['sleep', '600'])");
    let (cancellation, (sender, events)) = (Cancellation::new(), mpsc::channel());
    let workspace = open(&files).cancelled_by(&cancellation).on_event(move |event| match event {
        Event::Started { job, .. } if job.ends_with("quick") => sender.send("started").unwrap(),
        Event::Downloading { done: 4, .. } => sender.send("downloaded").unwrap(),
        Event::Ready { job, .. } if job.ends_with("quick") => sender.send("ready").unwrap(),
        Event::Print("half made") => cancellation.cancel(),
        _ => {}
    });

    workspace.fetch(["@quick"]).unwrap();
    let mut events = Vec::from_iter(events.try_iter());
    events.dedup();
    assert_eq!(events, ["started", "downloaded", "ready"]);
    assert_eq!(workspace.fetch(["@endless"]).unwrap_err().kind(), ErrorKind::Cancelled);
    assert!(!files.output_base.join("external/+make2+endless").exists());
    assert_eq!(workspace.prewarm(["@endless"]).unwrap_err().kind(), ErrorKind::Cancelled);
}

crate::support::bazel_tests!(prewarming_tells_what_bazel_got: bazel_9);
fn prewarming_tells_what_bazel_got(bazel: &crate::support::Bazel) {
    let files = Workspace::new();
    let setuid = crate::cases::archive::build("a.tar", &["file x mode=4755".to_owned()]);
    files
        .shared_rule("foo", "ctx.file('x')")
        .file("a.tar", setuid)
        .shared_rule("odd", "ctx.extract(Label('//:a.tar'))");
    let mut flags = bazel.release.stand_ins(&files.outside("modules"));
    flags.push(format!("--bazel={}", bazel.program().display()));
    flags.push(format!("--bazel_output_base={}", files.bazel_output_base().display()));
    flags.push(format!("--output_user_root={}", files.outside("user-root").display()));
    let warmed = open_with(&files, flags).prewarm(["@foo", "@odd"]).unwrap();
    assert_eq!(Vec::from_iter(warmed.given_to_bazel()), ["+make+foo"]);
    let [(name, reason)] =
        Vec::from_iter(warmed.left_to_bazel().filter(|(name, _)| name.contains("make")))[..]
    else {
        panic!("{warmed:?}")
    };
    assert!(name == "+make2+odd" && reason.contains("mode 4755"), "{warmed:?}");
}
