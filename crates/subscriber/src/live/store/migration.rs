//! Opening a store, and bringing it up to the present version.

use std::io;
use std::path::Path;

use hashbeat_verifier::{Network, file};
use rusqlite::Connection;

use super::database::{Store, failed};
use super::version_3;
use crate::live::error::{STORE_VERSION, StoreError};

/// In order. The store's version is how many have been applied.
const MIGRATIONS: [&str; STORE_VERSION] = [
    include_str!("migrations/001_initial.sql"),
    include_str!("migrations/002_invoices.sql"),
    include_str!("migrations/003_merged.sql"),
    include_str!("migrations/004_orders.sql"),
];

impl Store {
    pub(crate) fn open(path: &Path, network: Network) -> Result<Self, StoreError> {
        // Another user's store, or one on a volume that knows no rights, must still open.
        if let Err(error) = close_to_others(path) {
            tracing::warn!(%error, ?path, "cannot close the store to other users");
        }
        let mut connection = Connection::open(path).map_err(failed)?;
        // One process has the folder. Saying so lets SQLite keep its index in memory, and open on a
        // full disk.
        let pragmas = "PRAGMA locking_mode = EXCLUSIVE;
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = FULL;";
        connection.execute_batch(pragmas).map_err(failed)?;
        connection.set_prepared_statement_cache_capacity(96);
        let version: i64 = connection
            .pragma_query_value(None, "user_version", |row| row.get(0))
            .map_err(failed)?;
        let pending = MIGRATIONS.get(version as usize..).ok_or(StoreError::TooNew(version))?;
        if !pending.is_empty() {
            migrate(&mut connection, version as usize, network).map_err(failed)?;
        }
        let store = Self(connection);
        match store.meta::<String>("network")? {
            Some(other) if other != network.to_string() => Err(StoreError::OtherNetwork(other)),
            _ => Ok(store),
        }
    }
}

/// The store has a shop's addresses and labels. SQLite gives new journals the store's own rights.
fn close_to_others(path: &Path) -> io::Result<()> {
    if !path.exists() {
        file::create(path, &[])?;
    }
    ["", "-wal", "-shm", "-journal"].into_iter().try_for_each(|ending| {
        let mut name = path.as_os_str().to_owned();
        name.push(ending);
        file::make_private(name.as_ref())
    })
}

fn migrate(connection: &mut Connection, version: usize, network: Network) -> rusqlite::Result<()> {
    let transaction = connection.transaction()?;
    MIGRATIONS[version..].iter().try_for_each(|migration| transaction.execute_batch(migration))?;
    if version <= 3 {
        version_3::migrate(&transaction)?;
    }
    transaction
        .execute("INSERT OR IGNORE INTO meta VALUES ('network', ?)", [network.to_string()])?;
    transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
    transaction.commit()
}
