//! The SQLite tables: from a key to its candidate blobs, from a blob to what servers call it and to its origin, the blobs
//! that were lately collected, and a running tally of the store's size.
//!
//! They only save time, so an index that turns out damaged is replaced by an empty one.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, ErrorCode, OptionalExtension, Result, Transaction, TransactionBehavior, params};

use crate::Digest;
use crate::local::locks;
use crate::local::permissions::Permissions;
use crate::remote::{Alias, Name};

pub(crate) const FILE: &str = "index.sqlite";

const SIDE_FILES: [&str; 2] = ["sqlite-wal", "sqlite-shm"];

const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = OFF;
    CREATE TABLE IF NOT EXISTS candidates (
        key BLOB NOT NULL,
        blob BLOB NOT NULL,
        filed INTEGER NOT NULL,
        PRIMARY KEY (key, blob)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS aliases (
        blob BLOB PRIMARY KEY,
        sha256 BLOB NOT NULL,
        size INTEGER NOT NULL,
        checked INTEGER NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS origins (blob BLOB PRIMARY KEY, origin INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS collected (blob BLOB PRIMARY KEY, time INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS tally (bytes INTEGER NOT NULL);
";

pub(crate) struct Index {
    /// The path of the database, and what a new one is given. It is `None` if the index may only be read.
    place: Option<(PathBuf, Permissions)>,
    connection: Mutex<Connection>,
    was_replaced: AtomicBool,
}

pub(crate) struct Row {
    pub(crate) key: Digest,
    pub(crate) blob: Digest,
}

fn nanoseconds(time: SystemTime) -> i64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |time| time.as_nanos() as i64)
}

impl Drop for Index {
    /// The last connection locks the database while it closes.
    fn drop(&mut self) {
        let _holding = locks::holding_shared_lock();
        if let Ok(other) = Connection::open_in_memory() {
            *self.connection.get_mut() = other;
        }
    }
}

impl Index {
    pub(crate) fn open(path: &Path, permissions: Permissions) -> Result<Self> {
        let (connection, was_replaced) = match connect_to_file(path, permissions) {
            Err(error) if is_damage(&error) => (connect_anew(path, permissions)?, true),
            other => (other?, false),
        };
        let place = Some((path.into(), permissions));
        Ok(Self { place, connection: connection.into(), was_replaced: was_replaced.into() })
    }

    /// Opens an index that may not be written. SQLite is told that nothing changes, because even a reader
    /// of a write-ahead log would otherwise write beside it.
    pub(crate) fn open_to_read(path: &Path) -> Result<Self> {
        let uri =
            format!("file:{}?immutable=1", percent_encode(path.as_os_str().as_bytes(), NON_ALPHANUMERIC));
        let flags = rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY | rusqlite::OpenFlags::SQLITE_OPEN_URI;
        let connection =
            Connection::open_with_flags(uri, flags).or_else(|_| connect(":memory:".as_ref(), ""))?;
        Ok(Self { place: None, connection: connection.into(), was_replaced: false.into() })
    }

    fn with<T>(&self, work: impl Fn(&mut Connection) -> Result<T>) -> Result<T> {
        let mut connection = self.connection.lock();
        let _holding = locks::holding_shared_lock();
        match (work(&mut connection), &self.place) {
            (Err(error), Some((path, permissions))) if is_damage(&error) => {
                *connection = Connection::open_in_memory()?;
                *connection = connect_anew(path, *permissions)?;
                self.was_replaced.store(true, Relaxed);
                work(&mut connection)
            }
            (result, _) => result,
        }
    }

    fn change(&self, work: impl Fn(&Transaction<'_>) -> Result<()>) -> Result<()> {
        self.with(|connection| {
            let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            work(&transaction)?;
            transaction.commit()
        })
    }

    pub(crate) fn candidates(&self, key: &Digest) -> Result<Vec<Digest>> {
        self.with(|connection| {
            let mut select = connection
                .prepare_cached("SELECT blob FROM candidates WHERE key = ?1 ORDER BY filed DESC")?;
            select.query_map([key.as_bytes()], |row| digest(row, 0))?.collect()
        })
    }

    /// Adds each pair of a key and a blob. `grown` is added to the store's running size in the same
    /// transaction, so that a kill loses little of that count.
    pub(crate) fn insert(&self, filed: &[(Digest, Digest)], keep: u32, grown: u64) -> Result<()> {
        let now = nanoseconds(SystemTime::now());
        self.change(|index| {
            // The new row is the newest even if the clock has been ahead.
            let mut insert = index.prepare_cached(
                "INSERT OR REPLACE INTO candidates
                 SELECT ?1, ?2, max(?3, ifnull(max(filed) + 1, 0)) FROM candidates WHERE key = ?1",
            )?;
            let mut trim = index.prepare_cached(
                "DELETE FROM candidates WHERE key = ?1 AND blob NOT IN
                 (SELECT blob FROM candidates WHERE key = ?1 ORDER BY filed DESC LIMIT ?2)",
            )?;
            for (key, blob) in filed {
                insert.execute(params![key.as_bytes(), blob.as_bytes(), now])?;
                trim.execute(params![key.as_bytes(), keep])?;
            }
            grow(index, grown)
        })
    }

    /// Returns the names that servers have for `blobs`. With `checked`, it returns only those that were
    /// computed here, and not those that a server merely stated.
    pub(crate) fn aliases(&self, blobs: &[Digest], checked: bool) -> Result<Vec<Alias>> {
        self.with(|connection| {
            let reading = connection.transaction()?;
            let mut select = reading
                .prepare_cached("SELECT sha256, size FROM aliases WHERE blob = ?1 AND checked >= ?2")?;
            let find = |blob: &Digest| {
                let alias = |row: &rusqlite::Row<'_>| {
                    Ok(Alias(*blob, Name { sha256: row.get(0)?, size: row.get::<_, i64>(1)? as u64 }))
                };
                select.query_row(params![blob.as_bytes(), checked], alias).optional().transpose()
            };
            blobs.iter().filter_map(find).collect()
        })
    }

    pub(crate) fn learn(&self, aliases: &[Alias], checked: bool) -> Result<()> {
        if aliases.is_empty() {
            return Ok(());
        }
        self.change(|index| {
            let mut insert = index.prepare_cached(
                "INSERT INTO aliases VALUES (?1, ?2, ?3, ?4)
                 ON CONFLICT DO UPDATE SET sha256 = ?2, size = ?3, checked = ?4 WHERE checked <= ?4",
            )?;
            let row = |Alias(blob, name): &Alias| {
                insert.execute(params![blob.as_bytes(), name.sha256, name.size as i64, checked]).map(drop)
            };
            aliases.iter().try_for_each(row)
        })
    }

    pub(crate) fn origin(&self, blob: &Digest) -> Result<Option<u32>> {
        self.with(|connection| {
            let mut select = connection.prepare_cached("SELECT origin FROM origins WHERE blob = ?1")?;
            select.query_row([blob.as_bytes()], |row| row.get(0)).optional()
        })
    }

    /// Says whether this index has taken the place of one that knew more of the store's blobs.
    pub(crate) fn has_lost_origins(&self) -> bool {
        let version = |connection: &mut Connection| {
            connection.prepare_cached("PRAGMA user_version")?.query_row([], |row| row.get::<_, i64>(0))
        };
        self.with(version) != Ok(0)
    }

    pub(crate) fn set_origins(&self, origins: &[(Digest, u32)]) -> Result<()> {
        if origins.is_empty() {
            return Ok(());
        }
        self.change(|index| {
            let mut insert = index.prepare_cached("INSERT OR REPLACE INTO origins VALUES (?1, ?2)")?;
            origins
                .iter()
                .try_for_each(|(blob, origin)| insert.execute(params![blob.as_bytes(), origin]).map(drop))
        })
    }

    pub(crate) fn aliased(&self) -> Result<Vec<Digest>> {
        self.blobs("SELECT blob FROM aliases")
    }

    /// Lists the blobs that were lately collected. Some may have been made again since.
    pub(crate) fn collected(&self) -> Result<Vec<Digest>> {
        self.blobs("SELECT blob FROM collected")
    }

    pub(crate) fn note_collected(&self, blobs: &[Digest]) -> Result<()> {
        let now = nanoseconds(SystemTime::now());
        self.change(|index| {
            let mut insert = index.prepare("INSERT OR REPLACE INTO collected VALUES (?1, ?2)")?;
            blobs.iter().try_for_each(|blob| insert.execute(params![blob.as_bytes(), now]).map(drop))
        })
    }

    pub(crate) fn forget_collected_before(&self, time: SystemTime) -> Result<()> {
        self.change(|index| {
            index.execute("DELETE FROM collected WHERE time < ?1", [nanoseconds(time)]).map(drop)
        })
    }

    fn blobs(&self, query: &str) -> Result<Vec<Digest>> {
        self.with(|connection| connection.prepare(query)?.query_map([], |row| digest(row, 0))?.collect())
    }

    /// Lists the blobs that have an alias or an origin.
    pub(crate) fn described(&self) -> Result<Vec<Digest>> {
        self.blobs("SELECT blob FROM aliases UNION SELECT blob FROM origins")
    }

    /// Forgets the aliases and the origins of `blobs`, which must not be in the store.
    pub(crate) fn forget_descriptions(&self, blobs: &[Digest]) -> Result<()> {
        self.change(|index| {
            ["DELETE FROM aliases WHERE blob = ?1", "DELETE FROM origins WHERE blob = ?1"]
                .iter()
                .try_for_each(|statement| {
                    let mut delete = index.prepare_cached(statement)?;
                    blobs.iter().try_for_each(|blob| delete.execute([blob.as_bytes()]).map(drop))
                })
        })
    }

    pub(crate) fn rows(&self) -> Result<Vec<Row>> {
        self.with(|connection| {
            let mut select = connection.prepare("SELECT key, blob FROM candidates")?;
            select.query_map([], |row| Ok(Row { key: digest(row, 0)?, blob: digest(row, 1)? }))?.collect()
        })
    }

    pub(crate) fn remove(&self, rows: &[Row]) -> Result<()> {
        self.change(|index| {
            let mut delete = index.prepare("DELETE FROM candidates WHERE key = ?1 AND blob = ?2")?;
            rows.iter()
                .try_for_each(|row| delete.execute([row.key.as_bytes(), row.blob.as_bytes()]).map(drop))
        })
    }

    /// Adds `grown` to the store's running size and returns that, or `None` if the store has never been
    /// measured.
    pub(crate) fn tally(&self, grown: u64) -> Result<Option<u64>> {
        self.with(|connection| {
            grow(connection, grown)?;
            let bytes = connection.query_row("SELECT bytes FROM tally", [], |row| row.get::<_, i64>(0));
            Ok(bytes.optional()?.and_then(|bytes| bytes.try_into().ok()))
        })
    }

    pub(crate) fn set_tally(&self, bytes: u64) -> Result<()> {
        self.change(|index| {
            index.execute("DELETE FROM tally", [])?;
            index.execute("INSERT INTO tally VALUES (?1)", [bytes as i64]).map(drop)
        })
    }

    /// Gives the space of removed rows back, unless another process is in the way.
    pub(crate) fn shrink(&self) {
        let (connection, _holding) = (self.connection.lock(), locks::holding_shared_lock());
        let _ = connection.execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);");
    }

    /// Reads the whole index, and says whether it is damaged or has been replaced for that.
    pub(crate) fn check(&self) -> bool {
        let checked = self.with(|connection| {
            match &*connection.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0))? {
                "ok" => Ok(()),
                _ => Err(rusqlite::Error::InvalidQuery),
            }
        });
        checked.is_err() || self.rows().is_err() || self.was_replaced.load(Relaxed)
    }
}

fn grow(index: &Connection, bytes: u64) -> Result<()> {
    if bytes > 0 {
        index.prepare_cached("UPDATE tally SET bytes = bytes + ?1")?.execute([bytes as i64])?;
    }
    Ok(())
}

fn digest(row: &rusqlite::Row<'_>, column: usize) -> Result<Digest> {
    row.get::<_, [u8; 32]>(column).map(Digest::from)
}

/// SQLite says the same of an index that this user may not write as of some that are damaged, so that is asked first.
pub(crate) fn check_writable(path: &Path) -> std::io::Result<()> {
    match rustix::fs::access(path, rustix::fs::Access::READ_OK | rustix::fs::Access::WRITE_OK) {
        Err(rustix::io::Errno::NOENT) => Ok(()),
        other => Ok(other?),
    }
}

fn connect(path: &Path, settings: &str) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(Duration::from_secs(60))?;
    connection.execute_batch(settings)?;
    connection.execute_batch(SCHEMA)?;
    Ok(connection)
}

fn connect_to_file(path: &Path, permissions: Permissions) -> Result<Connection> {
    // SQLite gives its other files the mode of this one.
    let _ = std::fs::File::create_new(path).map(|new| permissions.give_to_file(new));
    let is_successor =
        path.metadata().is_ok_and(|meta| meta.len() == 0) && path.with_file_name("blobs").exists();
    let connection = match connect(path, if is_successor { "PRAGMA user_version = 1" } else { "" }) {
        // On a full disk there is no room for the memory that processes share, and a collection must do without.
        Err(error)
            if matches!(
                error.sqlite_error_code(),
                Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure)
            ) =>
        {
            connect(path, "PRAGMA locking_mode = EXCLUSIVE").map_err(|_| error)?
        }
        other => other?,
    };
    SIDE_FILES.iter().for_each(|extension| permissions.give_owners_to(&path.with_extension(extension)));
    Ok(connection)
}

fn connect_anew(path: &Path, permissions: Permissions) -> Result<Connection> {
    for extension in ["sqlite"].iter().chain(&SIDE_FILES) {
        let _ = std::fs::remove_file(path.with_extension(extension));
    }
    connect_to_file(path, permissions)
}

/// Says whether an error means that the file is damaged. Damage shows in many ways, such as a missing
/// column or a header that forbids writing, so the few other faults are listed instead.
fn is_damage(error: &rusqlite::Error) -> bool {
    use ErrorCode::*;
    !matches!(
        error.sqlite_error_code(),
        Some(
            DatabaseBusy
                | DatabaseLocked
                | OutOfMemory
                | SystemIoFailure
                | DiskFull
                | CannotOpen
                | PermissionDenied
        )
    )
}
