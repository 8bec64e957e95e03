//! The SQLite index of sizes and last uses, by which the size limit is kept without an inventory.
//!
//! It is a hint: any error means that it is written anew from the files. The caller holds the index lock.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, OptionalExtension, params};

use super::policy::{Item, Queue, Verdict};
use crate::digest::{Algorithm, Checksum, Digest};
use crate::store::layout::{BazelEntry, EntryId, Layout, Name};
use crate::store::stamp::Stamp;
use crate::store::{files, whole_mark};

const FORMAT: i64 = 2;

/// Bazel adds downloads without a word, so an index does not stay right. The daily sweep usually comes first.
const MAX_AGE: Duration = Duration::from_secs(2 * 24 * 60 * 60);

/// The first byte of an entry's name. A download's is the position of its algorithm in [`Algorithm::ALL`].
const ENTRY_TAG: u8 = 0xFF;
/// The first byte for one of Bazel's entries. Its path follows, which is relative if it lies among ours.
const BAZEL_TAG: u8 = 0xFE;

const ROOM_PER_ITEM: u64 = 128;
/// An empty index and its journal.
const ROOM_AT_LEAST: u64 = 10 * files::BLOCK;

/// The room that an index of so many items takes, roughly.
pub(super) fn room_for(items: usize) -> u64 {
    if items == 0 { 0 } else { ROOM_AT_LEAST + ROOM_PER_ITEM * items as u64 }
}

pub(super) struct Index {
    connection: Connection,
    file: Metadata,
}

/// The index as a whole.
#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    /// The size of the cache.
    pub(super) total: u64,
    /// How many items there were when the index was written.
    pub(super) surveyed: u64,
}

impl Index {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        // The journal undoes what a killed process left half done. Nothing waits for the disk, so an
        // index is not believed after a reboot.
        let connection =
            connect(path, "PERSIST; PRAGMA journal_size_limit = 32768").map_err(io::Error::other)?;
        Ok(Self { connection, file })
    }

    /// Whether `path` is still the file that was opened.
    pub(super) fn is_at(&self, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|now| files::is_same(&now, &self.file))
    }

    pub(super) fn remove(path: &Path) -> io::Result<()> {
        files::remove(path)?;
        files::remove(&sibling(path, "-journal"))
    }

    /// Replaces the index of the cache at `layout`.
    pub(super) fn write(layout: &Layout, items: Vec<Item<Name>>, total: u64) -> io::Result<()> {
        let path = &layout.index();
        let draft = sibling(path, "-new");
        Self::remove(path)?;
        files::remove(&draft)?;
        // SQLite would not let the group write, whatever the umask.
        File::create_new(&draft).map_err(files::at(&draft))?;
        match connect(&draft, "OFF; PRAGMA cache_size = -65536")
            .and_then(|draft| fill(&draft, &layout.contents(), items, total))
        {
            Ok(()) => fs::rename(&draft, path),
            Err(error) => files::remove(&draft).and(Err(files::at(path)(io::Error::other(error)))),
        }
    }

    /// Starts a transaction. Fails if the index is damaged, old, or from another boot or release.
    pub(super) fn begin(&mut self, layout: &Layout) -> io::Result<Ledger<'_>> {
        let transaction = self.connection.transaction().map_err(io::Error::other)?;
        let read = || -> rusqlite::Result<(i64, i64, i64)> {
            transaction
                .prepare_cached(
                    "SELECT total, surveyed, written FROM summary WHERE format = ?1 AND boot = ?2",
                )?
                .query_row(params![FORMAT, boot()], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))
        };
        let (total, surveyed, written) = read().map_err(io::Error::other)?;
        if Stamp(written).age() > MAX_AGE {
            return Err(io::Error::other("the index is old"));
        }
        let summary = Summary { total: total.cast_unsigned(), surveyed: surveyed.cast_unsigned() };
        Ok(Ledger { transaction, contents: layout.contents(), summary, passed: (i64::MIN, Vec::new()) })
    }
}

fn connect(path: &Path, journal_mode: &str) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.execute_batch(&format!("PRAGMA synchronous = OFF; PRAGMA journal_mode = {journal_mode};"))?;
    Ok(connection)
}

fn fill(
    connection: &Connection,
    contents: &Path,
    items: Vec<Item<Name>>,
    total: u64,
) -> rusqlite::Result<()> {
    connection.execute_batch(
        "PRAGMA temp_store = MEMORY;
         BEGIN;
         CREATE TABLE summary (format INTEGER, boot TEXT, written INTEGER, surveyed INTEGER, total INTEGER);
         CREATE TABLE items (name BLOB PRIMARY KEY, used INTEGER NOT NULL, size INTEGER NOT NULL) WITHOUT ROWID;",
    )?;
    connection.execute(
        "INSERT INTO summary VALUES (?1, ?2, ?3, ?4, ?5)",
        params![FORMAT, boot(), Stamp::now().0, items.len() as i64, total.cast_signed()],
    )?;
    // In order, each row goes to the last page.
    let mut rows: Vec<_> =
        items.into_iter().map(|item| (encode(&item.name, contents), item.used.0, item.size)).collect();
    rows.sort_unstable();
    let mut insert = connection.prepare(INSERT)?;
    for (name, used, size) in rows {
        insert.execute(params![name, used, size.cast_signed()])?;
    }
    connection.execute_batch("CREATE INDEX by_use ON items (used); COMMIT;")
}

/// An item has no size if a survey saw it before its record was written.
const INSERT: &str =
    "INSERT INTO items VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET size = ?3 WHERE size = 0";

/// A transaction on the index. Dropping it changes nothing.
pub(super) struct Ledger<'a> {
    transaction: rusqlite::Transaction<'a>,
    contents: PathBuf,
    pub(super) summary: Summary,
    /// The last use and the name of the item that the queue handed out last.
    passed: (i64, Vec<u8>),
}

impl Ledger<'_> {
    /// Counts a new item, unless a survey saw it first.
    pub(super) fn add(&mut self, item: &Item<Name>) -> io::Result<()> {
        let name = encode(&item.name, &self.contents);
        if self.execute(INSERT, params![name, item.used.0, item.size.cast_signed()])? > 0 {
            self.summary.total = self.summary.total.saturating_add(item.size + ROOM_PER_ITEM);
        }
        Ok(())
    }

    pub(super) fn commit(self) -> io::Result<()> {
        self.execute("UPDATE summary SET total = ?1", [self.summary.total.cast_signed()])?;
        self.transaction.commit().map_err(io::Error::other)
    }

    fn execute(&self, sql: &str, values: impl rusqlite::Params) -> io::Result<usize> {
        self.transaction
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(values))
            .map_err(io::Error::other)
    }
}

impl Queue<Name> for Ledger<'_> {
    fn next_if(&mut self, wanted: impl Fn(Stamp) -> bool) -> io::Result<Option<Item<Name>>> {
        let read = || -> rusqlite::Result<Option<(i64, Vec<u8>, i64)>> {
            self.transaction
                .prepare_cached("SELECT used, name, size FROM items WHERE (used, name) > (?1, ?2) ORDER BY used, name LIMIT 1")?
                .query_row(params![self.passed.0, self.passed.1], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))
                .optional()
        };
        let row = read().map_err(io::Error::other)?;
        let Some((used, encoded, size)) = row.filter(|row| wanted(Stamp(row.0))) else { return Ok(None) };
        let name =
            decode(&encoded, &self.contents).ok_or_else(|| io::Error::other("the index is damaged"))?;
        self.passed = (used, encoded);
        Ok(Some(Item { used: Stamp(used), name, size: size.cast_unsigned() }))
    }

    fn settle(&mut self, item: Item<Name>, verdict: Verdict) -> io::Result<()> {
        let name = encode(&item.name, &self.contents);
        match verdict {
            Verdict::Freed(_) => self.execute("DELETE FROM items WHERE name = ?1", [name]).map(drop),
            Verdict::Renewed(used) => {
                self.execute("UPDATE items SET used = ?2 WHERE name = ?1", params![name, used.0]).map(drop)
            }
            Verdict::InUse | Verdict::Stuck => Ok(()),
            Verdict::Gone => Err(io::Error::other("the index disagrees with the files")),
        }
    }
}

fn boot() -> &'static str {
    whole_mark::this_boot().unwrap_or_default()
}

fn sibling(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn encode(name: &Name, contents: &Path) -> Vec<u8> {
    match name {
        Name::Bazel(BazelEntry(tree)) => {
            [&[BAZEL_TAG], tree.strip_prefix(contents).unwrap_or(tree).as_os_str().as_bytes()].concat()
        }
        Name::Entry(key, id) => [&[ENTRY_TAG][..], &key.0, &id.0].concat(),
        Name::Download(checksum) => {
            let tag =
                Algorithm::ALL.iter().take_while(|algorithm| **algorithm != checksum.algorithm()).count();
            [&[tag as u8], checksum.bytes()].concat()
        }
    }
}

fn decode(bytes: &[u8], contents: &Path) -> Option<Name> {
    match bytes.split_first()? {
        (&BAZEL_TAG, path) => Some(Name::Bazel(BazelEntry(contents.join(OsStr::from_bytes(path))))),
        (&ENTRY_TAG, rest) => {
            let (key, id) = rest.split_first_chunk()?;
            Some(Name::Entry(Digest(*key), EntryId(id.try_into().ok()?)))
        }
        (tag, hash) => {
            Checksum::from_bytes(*Algorithm::ALL.get(usize::from(*tag))?, hash.to_vec()).map(Name::Download)
        }
    }
}
