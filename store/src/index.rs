//! The SQLite table that leads from a key to its candidate blobs.

use std::path::Path;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, Result, TransactionBehavior, params};

use crate::Digest;

pub(crate) const FILE: &str = "index.sqlite";

const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = OFF;
    CREATE TABLE IF NOT EXISTS candidates (
        key BLOB NOT NULL,
        blob BLOB NOT NULL,
        filed INTEGER NOT NULL,
        PRIMARY KEY (key, blob)
    ) WITHOUT ROWID;
";

pub(crate) struct Index(Mutex<Connection>);

impl Index {
    /// The index only saves time, so one that SQLite cannot read is replaced.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let connect = || {
            let connection = Connection::open(path)?;
            connection.busy_timeout(Duration::from_secs(60))?;
            connection.execute_batch(SCHEMA)?;
            Ok(Self(Mutex::new(connection)))
        };
        connect().or_else(|error: rusqlite::Error| match error.sqlite_error_code() {
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => {
                for extension in ["sqlite", "sqlite-wal", "sqlite-shm"] {
                    let _ = std::fs::remove_file(path.with_extension(extension));
                }
                connect()
            }
            _ => Err(error),
        })
    }

    pub(crate) fn candidates(&self, key: &Digest) -> Result<Vec<Digest>> {
        let connection = self.0.lock();
        let mut select =
            connection.prepare_cached("SELECT blob FROM candidates WHERE key = ?1 ORDER BY filed DESC")?;
        select.query_map([key.as_bytes()], |row| row.get::<_, [u8; 32]>(0).map(Digest::from))?.collect()
    }

    pub(crate) fn insert(&self, key: &Digest, blob: &Digest, keep: u32) -> Result<()> {
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64);
        let mut connection = self.0.lock();
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        transaction
            .prepare_cached("INSERT OR REPLACE INTO candidates VALUES (?1, ?2, ?3)")?
            .execute(params![key.as_bytes(), blob.as_bytes(), now])?;
        transaction
            .prepare_cached(
                "DELETE FROM candidates WHERE key = ?1 AND blob NOT IN
                 (SELECT blob FROM candidates WHERE key = ?1 ORDER BY filed DESC LIMIT ?2)",
            )?
            .execute(params![key.as_bytes(), keep])?;
        transaction.commit()
    }
}
