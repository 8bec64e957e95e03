use std::io::Write;

use super::*;
use crate::store::files::BLOCK;

const LIMIT: u64 = 10 * BLOCK;

fn open(directory: &Path, hook: Option<EvictionHook>) -> BlobStore {
    BlobStore::open(directory.to_owned(), Some(LIMIT), hook, &Interrupt::default()).unwrap()
}

fn put(store: &BlobStore, text: &str) -> Result<Digest, WriteError> {
    let mut writer = store.writer()?;
    writer.make_room(text.len())?;
    writer.write_all(text.as_bytes())?;
    writer.commit_contents()?;
    Ok(Digest::of(text))
}

#[test]
fn the_least_recently_used_go_unless_they_are_being_read() {
    let directory = tempfile::tempdir().unwrap();
    let evicted = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&evicted);
    let hook = move |_, _: &Digest, file| seen.lock().unwrap().push(io::read_to_string(file).unwrap());
    let store = open(directory.path(), Some(Box::new(hook)));

    let first = put(&store, "0").unwrap();
    let reading = store.get(Kind::Cas, &first).unwrap().unwrap();
    (1..10).for_each(|number| _ = put(&store, &number.to_string()).unwrap());
    assert_eq!(store.size_of(Kind::Cas, &Digest::of("1")), Some(1));
    put(&store, &"x".repeat(BLOCK as usize + 1)).unwrap();

    assert_eq!(*evicted.lock().unwrap(), ["2", "3"]);
    let expected = Usage { size: LIMIT, reserved: 0, files: 9, max_size: LIMIT, evictions: 2 };
    assert_eq!(store.usage(), expected);
    drop((reading, store));
    assert_eq!(open(directory.path(), None).usage(), Usage { evictions: 0, ..expected });
}

#[test]
fn room_is_charged_until_a_write_ends() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path(), None);
    assert!(store.could_hold(LIMIT) && !store.could_hold(LIMIT + 1) && !store.could_hold(u64::MAX));
    let mut abandoned = store.writer().unwrap();
    abandoned.write_all(&[0; LIMIT as usize]).unwrap();
    assert!(abandoned.write_all(b"!").is_err());
    assert!(matches!(put(&store, "more"), Err(WriteError::NoRoom)));
    drop(abandoned);
    assert_eq!(store.usage(), Usage { max_size: LIMIT, ..Usage::default() });
    assert_eq!(fs::read_dir(temporary_directory(directory.path())).unwrap().count(), 0);
}

#[test]
fn vanished_and_emptied_files_are_misses() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path(), None);
    let digest = put(&store, "text").unwrap();
    let path = BlobName::sha256(Kind::Cas, &digest).path(directory.path());

    fs::write(&path, "").unwrap();
    assert_eq!(store.size_of(Kind::Cas, &digest), None);
    put(&store, "text").unwrap();
    assert_eq!(store.size_of(Kind::Cas, &digest), Some(4));
    fs::remove_file(&path).unwrap();
    assert_eq!((store.size_of(Kind::Cas, &digest), store.usage().size), (None, 0));
}

#[test]
fn writers_side_by_side_keep_the_limit() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path(), None);
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (store, mut random) = (store.clone(), fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..200 {
                    put(&store, &random.u8(..40).to_string()).unwrap();
                    store.size_of(Kind::Cas, &Digest::of(random.u8(..40).to_string()));
                    let usage = store.usage();
                    assert!(usage.size + usage.reserved <= LIMIT, "{usage:?}");
                }
            });
        }
    });
    let files = store.usage().files;
    drop(store);
    assert_eq!(open(directory.path(), None).usage().files, files);
}

#[test]
fn the_default_limit_evicts_nothing_at_the_start_and_leaves_room() {
    assert_eq!(
        [(0, 1000), (300, 400), (950, 40)].map(|(stored, free)| default_limit(stored, free, 1000)),
        [900, 600, 970]
    );
}
