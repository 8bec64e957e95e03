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
use crate::store::layout::{BazelEntry, EntryId, ItemName, Layout};
use crate::store::stamp::Stamp;
use crate::store::{files, whole_mark};

const FORMAT: i64 = 2;

/// Bazel adds downloads without updating the index, so an old one is not trusted. The daily sweep usually rewrites it
/// first.
const MAX_AGE: Duration = Duration::from_secs(2 * 24 * 60 * 60);

/// The first byte of an entry's name. A download's is the position of its algorithm in [`Algorithm::ALL`].
const ENTRY_TAG: u8 = 0xFF;
/// The first byte for one of Bazel's entries. Its path follows, which is relative if it lies among ours.
const BAZEL_TAG: u8 = 0xFE;

const BYTES_PER_ITEM: u64 = 128;
/// The size of an empty index and its journal.
const MIN_SIZE: u64 = 10 * files::BLOCK;

/// Estimates the bytes that an index of so many items takes on disk.
pub(super) fn estimated_size(items: usize) -> u64 {
    if items == 0 { 0 } else { MIN_SIZE + BYTES_PER_ITEM * items as u64 }
}

pub(super) struct Index {
    connection: Connection,
    file: Metadata,
}

/// The one row that describes the cache as a whole.
#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    /// The size of the cache.
    pub(super) total: u64,
    /// How many items there were when the index was written.
    pub(super) scanned: u64,
}

impl Index {
    /// Opens the existing index at `path`. Its contents are not checked until [`Self::begin`].
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        // The journal undoes what a killed process left half done. Nothing waits for the disk, so an
        // index is not believed after a reboot.
        let connection =
            connect(path, "PERSIST; PRAGMA journal_size_limit = 32768").map_err(io::Error::other)?;
        Ok(Self { connection, file })
    }

    /// Returns whether `path` is still the file that was opened. Another process may have replaced the index.
    pub(super) fn is_at(&self, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|now| files::is_same_file(&now, &self.file))
    }

    /// Deletes the index at `path` and its journal, if they exist.
    pub(super) fn remove(path: &Path) -> io::Result<()> {
        files::remove(path)?;
        files::remove(&with_suffix(path, "-journal"))
    }

    /// Replaces the cache's index by a new one that lists `items`, and gives `total` as the size of the cache.
    pub(super) fn write(layout: &Layout, items: Vec<Item<ItemName>>, total: u64) -> io::Result<()> {
        let path = &layout.index();
        let draft = with_suffix(path, "-new");
        Self::remove(path)?;
        files::remove(&draft)?;
        // SQLite would not let the group write, whatever the umask.
        File::create_new(&draft).map_err(files::with_path(&draft))?;
        match connect(&draft, "OFF; PRAGMA cache_size = -65536")
            .and_then(|draft| fill(&draft, &layout.contents(), items, total))
        {
            Ok(()) => fs::rename(&draft, path),
            Err(error) => files::remove(&draft).and(Err(files::with_path(path)(io::Error::other(error)))),
        }
    }

    /// Starts a transaction. Fails if the index is damaged, old, or from another boot or release.
    pub(super) fn begin(&mut self, layout: &Layout) -> io::Result<IndexTransaction<'_>> {
        let transaction = self.connection.transaction().map_err(io::Error::other)?;
        let read = || -> rusqlite::Result<(i64, i64, i64)> {
            transaction
                .prepare_cached(
                    "SELECT total, surveyed, written FROM summary WHERE format = ?1 AND boot = ?2",
                )?
                .query_row(params![FORMAT, boot()], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))
        };
        let (total, scanned, written) = read().map_err(io::Error::other)?;
        if Stamp(written).age() > MAX_AGE {
            return Err(io::Error::other("the index is old"));
        }
        let summary = Summary { total: total.cast_unsigned(), scanned: scanned.cast_unsigned() };
        Ok(IndexTransaction {
            transaction,
            contents: layout.contents(),
            summary,
            cursor: (i64::MIN, Vec::new()),
        })
    }
}

/// Opens an existing SQLite file, without syncs to disk. `journal_mode` may be followed by further pragmas.
fn connect(path: &Path, journal_mode: &str) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.execute_batch(&format!("PRAGMA synchronous = OFF; PRAGMA journal_mode = {journal_mode};"))?;
    Ok(connection)
}

/// Creates the tables of a new index, and inserts the summary and all `items`.
fn fill(
    connection: &Connection,
    contents: &Path,
    items: Vec<Item<ItemName>>,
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
    // Sorted rows are quicker to insert, since each goes to the last page.
    let mut rows: Vec<_> =
        items.into_iter().map(|item| (encode_name(&item.name, contents), item.used.0, item.size)).collect();
    rows.sort_unstable();
    let mut insert = connection.prepare(INSERT)?;
    for (name, used, size) in rows {
        insert.execute(params![name, used, size.cast_signed()])?;
    }
    connection.execute_batch("CREATE INDEX by_use ON items (used); COMMIT;")
}

/// This adds an item, or fills in its size if a scan saw the item before its record was written.
const INSERT: &str =
    "INSERT INTO items VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET size = ?3 WHERE size = 0";

/// A transaction on the index. Dropping it rolls it back.
pub(super) struct IndexTransaction<'a> {
    transaction: rusqlite::Transaction<'a>,
    contents: PathBuf,
    pub(super) summary: Summary,
    /// The last use and the name of the item that the queue handed out last.
    cursor: (i64, Vec<u8>),
}

impl IndexTransaction<'_> {
    /// Adds a new item to the index and to the total size, unless a scan has counted it already.
    pub(super) fn add(&mut self, item: &Item<ItemName>) -> io::Result<()> {
        let name = encode_name(&item.name, &self.contents);
        if self.execute(INSERT, params![name, item.used.0, item.size.cast_signed()])? > 0 {
            self.summary.total = self.summary.total.saturating_add(item.size + BYTES_PER_ITEM);
        }
        Ok(())
    }

    /// Stores the new total size, and commits the transaction.
    pub(super) fn commit(self) -> io::Result<()> {
        self.execute("UPDATE summary SET total = ?1", [self.summary.total.cast_signed()])?;
        self.transaction.commit().map_err(io::Error::other)
    }

    /// Runs one SQL statement, and returns how many rows it changed.
    fn execute(&self, sql: &str, values: impl rusqlite::Params) -> io::Result<usize> {
        self.transaction
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(values))
            .map_err(io::Error::other)
    }
}

impl Queue<ItemName> for IndexTransaction<'_> {
    /// Reads the least recently used row after the one that was last returned, if its last use is `wanted`.
    fn next_if(&mut self, wanted: impl Fn(Stamp) -> bool) -> io::Result<Option<Item<ItemName>>> {
        let read = || -> rusqlite::Result<Option<(i64, Vec<u8>, i64)>> {
            self.transaction
                .prepare_cached("SELECT used, name, size FROM items WHERE (used, name) > (?1, ?2) ORDER BY used, name LIMIT 1")?
                .query_row(params![self.cursor.0, self.cursor.1], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))
                .optional()
        };
        let row = read().map_err(io::Error::other)?;
        let Some((used, encoded, size)) = row.filter(|row| wanted(Stamp(row.0))) else { return Ok(None) };
        let name =
            decode_name(&encoded, &self.contents).ok_or_else(|| io::Error::other("the index is damaged"))?;
        self.cursor = (used, encoded);
        Ok(Some(Item { used: Stamp(used), name, size: size.cast_unsigned() }))
    }

    /// Deletes the row of an evicted item, or updates that of one used meanwhile. Fails if the item had gone already,
    /// since the index is then out of date.
    fn record_verdict(&mut self, item: Item<ItemName>, verdict: Verdict) -> io::Result<()> {
        let name = encode_name(&item.name, &self.contents);
        match verdict {
            Verdict::Freed(_) => self.execute("DELETE FROM items WHERE name = ?1", [name]).map(drop),
            Verdict::Renewed(used) => {
                self.execute("UPDATE items SET used = ?2 WHERE name = ?1", params![name, used.0]).map(drop)
            }
            Verdict::InUse | Verdict::Failed => Ok(()),
            Verdict::Gone => Err(io::Error::other("the index disagrees with the files")),
        }
    }
}

/// Returns the name of the current boot, which is empty if the system has none.
fn boot() -> &'static str {
    whole_mark::current_boot().unwrap_or_default()
}

/// Appends `suffix` to the file name of `path`.
fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Returns the key of an item's row: a tag byte for its kind, and then its hash and id, checksum, or path.
fn encode_name(name: &ItemName, contents: &Path) -> Vec<u8> {
    match name {
        ItemName::Bazel(BazelEntry(tree)) => {
            [&[BAZEL_TAG], tree.strip_prefix(contents).unwrap_or(tree).as_os_str().as_bytes()].concat()
        }
        ItemName::Entry(key, id) => [&[ENTRY_TAG][..], &key.0, &id.0].concat(),
        ItemName::Download(checksum) => {
            let tag =
                Algorithm::ALL.iter().take_while(|algorithm| **algorithm != checksum.algorithm()).count();
            [&[tag as u8], checksum.bytes()].concat()
        }
    }
}

/// Parses a key that [`encode_name`] made. Returns `None` if it is malformed.
fn decode_name(bytes: &[u8], contents: &Path) -> Option<ItemName> {
    match bytes.split_first()? {
        (&BAZEL_TAG, path) => Some(ItemName::Bazel(BazelEntry(contents.join(OsStr::from_bytes(path))))),
        (&ENTRY_TAG, rest) => {
            let (key, id) = rest.split_first_chunk()?;
            Some(ItemName::Entry(Digest(*key), EntryId(id.try_into().ok()?)))
        }
        (tag, hash) => Checksum::from_bytes(*Algorithm::ALL.get(usize::from(*tag))?, hash.to_vec())
            .map(ItemName::Download),
    }
}
