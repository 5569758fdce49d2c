//! SQLite and PostgreSQL behind one face. Storing, claiming and rescuing jobs is the work of apalis.

use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use apalis_core::backend::{TaskResult, WorkerFilter};
use apalis_core::task::Task;
use apalis_core::task::status::Status;
use apalis_core::task::task_id::TaskId;
use apalis_core::worker::context::WorkerContext;
use apalis_postgres::queries as postgres;
use apalis_sqlite::queries as sqlite;
use sqlx::postgres::{PgConnectOptions, PgPool, PgPoolOptions};
use sqlx::sqlite::{
    SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions, SqliteSynchronous,
};
use sqlx::{AssertSqlSafe, Postgres, Row, Sqlite};

use crate::error::Problem;

/// Less than the 10 s in which a forge wants its answer.
const DATABASE_TIMEOUT: Duration = Duration::from_secs(8);
/// Any number that no other user of the database locks.
const POSTGRES_LOCK: i64 = 0x7465_7374_6465_6369;

#[derive(Clone)]
pub enum Database {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

/// One at a time, across all processes. Each takes about a millisecond.
pub enum Transaction {
    Sqlite(sqlx::Transaction<'static, Sqlite>),
    Postgres(sqlx::Transaction<'static, Postgres>),
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Text(&'a str),
    Number(i64),
    Bytes(&'a [u8]),
}

impl Database {
    /// Brings the tables up to date.
    pub async fn open(url: &str) -> Result<Self> {
        let database = match url.split_once(':').map(|(scheme, _)| scheme) {
            Some("sqlite") => Self::open_sqlite(url).await,
            Some("postgres" | "postgresql") => Self::open_postgres(url).await,
            _ => bail!(Problem::misuse(
                "the database's address is of no kind that is known",
                "write it as sqlite://FILE or postgres://USER:PASSWORD@HOST/NAME",
            )),
        };
        let migrated = async {
            let database = database?;
            let mut ours = sqlx::migrate!("src/server/queue/migrations");
            ours.dangerous_set_table_name("testdecision_migrations");
            match &database {
                Self::Sqlite(pool) => {
                    apalis_sqlite::SqliteStorage::migrations().run(pool).await?;
                    ours.run(pool).await?;
                }
                Self::Postgres(pool) => {
                    apalis_postgres::PostgresStorage::migrations()
                        .run(pool)
                        .await?;
                    ours.run(pool).await?;
                }
            }
            anyhow::Ok(database)
        };
        migrated.await.context(Problem::new(
            "cannot open the job database",
            "check TESTDECISION_DATABASE_URL, that its folder or server is there, and that no newer release has used it",
        ))
    }

    async fn open_sqlite(url: &str) -> Result<Self> {
        let options = SqliteConnectOptions::from_str(url)?
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            // An acknowledged delivery must outlast a power cut.
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(DATABASE_TIMEOUT);
        // With one connection, writers wait in line and not in SQLite's sleeping retries.
        let pool = SqlitePoolOptions::new()
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None);
        Ok(Self::Sqlite(
            pool.acquire_timeout(DATABASE_TIMEOUT)
                .connect_with(options)
                .await?,
        ))
    }

    async fn open_postgres(url: &str) -> Result<Self> {
        // A machine that vanishes inside a transaction would otherwise hold the lock for hours.
        let options = PgConnectOptions::from_str(url)?
            .options([("idle_in_transaction_session_timeout", "15s")]);
        let pool = PgPoolOptions::new()
            .max_connections(2)
            .acquire_timeout(DATABASE_TIMEOUT);
        Ok(Self::Postgres(pool.connect_with(options).await?))
    }

    /// Runs `work` and commits it, or fails in good time.
    pub async fn transact<T>(
        &self,
        work: impl AsyncFnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let whole = async {
            let mut transaction = match self {
                Self::Sqlite(pool) => {
                    Transaction::Sqlite(pool.begin_with("BEGIN IMMEDIATE").await?)
                }
                Self::Postgres(pool) => {
                    let mut transaction = pool.begin().await?;
                    let lock = sqlx::query("SELECT pg_advisory_xact_lock($1)").bind(POSTGRES_LOCK);
                    lock.execute(&mut *transaction).await?;
                    Transaction::Postgres(transaction)
                }
            };
            let value = work(&mut transaction).await?;
            match transaction {
                Transaction::Sqlite(transaction) => transaction.commit().await?,
                Transaction::Postgres(transaction) => transaction.commit().await?,
            }
            Ok(value)
        };
        let outcome = tokio::time::timeout(DATABASE_TIMEOUT, whole).await;
        outcome.context("the job database does not answer")?
    }
}

/// The same statement for each database, whose types differ.
macro_rules! on_either {
    ($transaction:expr, $sql:expr, $values:expr, |$query:ident, $connection:ident| $body:expr) => {{
        macro_rules! arm {
            ($inner:ident, $text:expr) => {{
                let $query =
                    $values
                        .iter()
                        .fold(
                            sqlx::query(AssertSqlSafe($text)),
                            |query, value| match *value {
                                Value::Text(text) => query.bind(text),
                                Value::Number(number) => query.bind(number),
                                Value::Bytes(bytes) => query.bind(bytes),
                            },
                        );
                let $connection = &mut **$inner;
                $body
            }};
        }
        match $transaction {
            Transaction::Sqlite(inner) => arm!(
                inner,
                $sql.replace("apalis.", "").replace("to_timestamp", "")
            ),
            Transaction::Postgres(inner) => arm!(inner, $sql),
        }
    }};
}

/// Statements are written for PostgreSQL. SQLite has the same tables without the schema `apalis`,
/// and keeps times as the seconds that `to_timestamp` is given.
impl Transaction {
    /// Gives the number of rows that have changed.
    pub async fn execute(&mut self, sql: &'static str, values: &[Value<'_>]) -> Result<u64> {
        Ok(on_either!(self, sql, values, |query, connection| query
            .execute(connection)
            .await?
            .rows_affected()))
    }

    /// The columns of the first row, which are all 64-bit integers.
    pub async fn numbers<const N: usize>(
        &mut self,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<[i64; N]> {
        let mut numbers = [0; N];
        on_either!(self, sql, values, |query, connection| {
            // All rows are read, or SQLite would leave the statement open.
            let rows = query.fetch_all(connection).await?;
            let row = rows.first().context("the job database lacks a row")?;
            for (index, number) in numbers.iter_mut().enumerate() {
                *number = row.try_get(index)?;
            }
        });
        Ok(numbers)
    }

    pub async fn push(&mut self, lane: &str, task: Task<Vec<u8>>) -> Result<()> {
        match self {
            Self::Sqlite(inner) => sqlite::push_tasks(&mut **inner, lane, &[task]).await?,
            Self::Postgres(inner) => postgres::push_tasks(&mut **inner, lane, vec![task]).await?,
        }
        Ok(())
    }

    /// Marks the first job that is due as running.
    pub async fn claim(
        &mut self,
        lane: &str,
        worker: &WorkerContext,
    ) -> Result<Option<Task<Vec<u8>>>> {
        let ids = |tasks: &[Task<Vec<u8>>]| {
            Vec::from_iter(
                tasks
                    .iter()
                    .filter_map(|task| Some(task.task_id()?.to_string())),
            )
        };
        let mut tasks;
        match self {
            Self::Sqlite(inner) => {
                let config = apalis_sqlite::Config::default().queue(lane).batch_size(1);
                tasks = sqlite::fetch_next(&mut **inner, &config, worker).await?;
                sqlite::lock_tasks(&mut **inner, &ids(&tasks), worker.name()).await?;
            }
            Self::Postgres(inner) => {
                let config = apalis_postgres::Config::default().queue(lane).batch_size(1);
                tasks = postgres::fetch_next(&mut **inner, &config, worker).await?;
                postgres::lock_tasks(&mut **inner, &ids(&tasks), worker.name()).await?;
            }
        }
        Ok(tasks.pop())
    }

    /// Gives whether the job was still this worker's.
    pub async fn finish(
        &mut self,
        id: &str,
        worker: &WorkerContext,
        attempt: usize,
        result: Result<String, String>,
    ) -> Result<bool> {
        let result = TaskResult {
            task_id: TaskId::from_string(id),
            attempt,
            status: if result.is_ok() {
                Status::Done
            } else {
                Status::Killed
            },
            result: result.map(Into::into),
        };
        let changed = match self {
            Self::Sqlite(inner) => {
                sqlite::ack_tasks(&mut **inner, &[&result], worker.name()).await?
            }
            Self::Postgres(inner) => {
                postgres::handle_results(&mut **inner, &[&result], worker.name()).await?
            }
        };
        Ok(changed == 1)
    }

    pub async fn keep_alive(&mut self, lane: &str, worker: &WorkerContext) -> Result<()> {
        // The `register_worker` of apalis-postgres takes a type that it does not export.
        let register = "INSERT INTO apalis.workers (id, worker_type, storage_name) VALUES ($1, $2, 'testdecision') ON CONFLICT DO NOTHING";
        self.execute(register, &[Value::Text(worker.name()), Value::Text(lane)])
            .await?;
        match self {
            Self::Sqlite(inner) => {
                let config = apalis_sqlite::Config::default().queue(lane);
                sqlite::keep_alive(&mut **inner, &config, worker).await?;
            }
            Self::Postgres(inner) => postgres::keep_alive(&mut **inner, lane, worker).await?,
        }
        Ok(())
    }

    /// Puts back the jobs of workers that have been silent for `silence`, and gives how many.
    pub async fn rescue(&mut self, lane: &str, silence: Duration) -> Result<u64> {
        let seconds = silence.as_secs();
        Ok(match self {
            Self::Sqlite(inner) => {
                sqlite::reenqueue_orphaned(
                    &mut **inner,
                    seconds.try_into()?,
                    lane,
                    &WorkerFilter::None,
                )
                .await?
            }
            Self::Postgres(inner) => {
                postgres::reenqueue_orphaned(&mut **inner, lane, seconds).await?
            }
        })
    }
}
