//! Rows as the Parquet file that verl reads.

use std::sync::Arc;

use anyhow::{Context, Result};
use parquet::data_type::{ByteArray, ByteArrayType, Int64Type};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::Row;

const SCHEMA: &str = "message row {
    required binary data_source (STRING);
    required group prompt (LIST) {
        repeated group list {
            required group element { required binary role (STRING); required binary content (STRING); }
        }
    }
    required group reward_model { required binary style (STRING); required binary ground_truth (STRING); }
    required group extra_info { required binary task_id (STRING); required int64 step; required int64 index; }
}";

pub fn parquet(rows: &[Row]) -> Result<Vec<u8>> {
    let mut file = SerializedFileWriter::new(
        Vec::new(),
        Arc::new(parse_message_type(SCHEMA)?),
        Arc::default(),
    )?;
    let mut group = file.next_row_group()?;
    let states = rows
        .iter()
        .map(|row| serde_json::to_string(&row.state))
        .collect::<Result<Vec<_>, _>>()?;
    // The schema's text columns in order, each with whether it has a value for both turns of the chat.
    let texts: [(Vec<&str>, bool); 6] = [
        (vec!["testdecision"; rows.len()], false),
        (["system", "user"].repeat(rows.len()), true),
        (
            rows.iter()
                .flat_map(|row| [&*row.system, &row.prompt])
                .collect(),
            true,
        ),
        (vec!["rule"; rows.len()], false),
        (states.iter().map(String::as_str).collect(), false),
        (rows.iter().map(|row| &*row.task_id).collect(), false),
    ];
    let (is_present, continues_row) = ([1, 1].repeat(rows.len()), [0, 1].repeat(rows.len()));
    for (values, is_list) in texts {
        let values = Vec::from_iter(values.into_iter().map(ByteArray::from));
        let mut column = group.next_column()?.context("the schema lacks a column")?;
        column.typed::<ByteArrayType>().write_batch(
            &values,
            is_list.then_some(&is_present),
            is_list.then_some(&continues_row),
        )?;
        column.close()?;
    }
    for values in [
        Vec::from_iter(rows.iter().map(|row| i64::from(row.step))),
        Vec::from_iter((0..).take(rows.len())),
    ] {
        let mut column = group.next_column()?.context("the schema lacks a column")?;
        column
            .typed::<Int64Type>()
            .write_batch(&values, None, None)?;
        column.close()?;
    }
    group.close()?;
    Ok(file.into_inner()?)
}
