//! One table of results, as aligned text, CSV or JSON.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use hashbeat_subscriber::Depths;
use hashbeat_subscriber::{HashRate, Probability};
use hashbeat_verifier::text::printable;
use serde::{Serialize, Serializer};
use unicode_width::UnicodeWidthStr;

#[derive(Debug, Clone, Serialize, derive_more::From)]
#[serde(untagged)]
pub(crate) enum Cell {
    Empty,
    #[from(&str)]
    Text(String),
    #[from(u32, u64)]
    Count(u64),
    #[from]
    Number(f64),
    /// A signed fraction, shown as a percentage.
    Change(f64),
    #[from]
    Rate(HashRate),
    #[from]
    Chance(Probability),
}

impl Cell {
    pub(crate) fn text(value: impl ToString) -> Self {
        Self::Text(value.to_string())
    }

    pub(crate) fn chance(value: f64) -> Self {
        Self::Chance(Probability::saturating(value))
    }

    /// Returns the median, 90th and 99th percentile.
    pub(crate) fn percentiles(depths: &Depths) -> [Self; 3] {
        [0.5, 0.9, 0.99].map(|share| depths.quantile(share).into())
    }

    fn for_people(&self) -> String {
        match self {
            Self::Empty => "-".into(),
            Self::Text(text) => printable(text, 200),
            Self::Count(count) => count.to_string(),
            Self::Number(number) => {
                format!("{number:.3}").trim_end_matches('0').trim_end_matches('.').into()
            }
            Self::Change(change) => format!("{:+.1}%", 100.0 * change),
            Self::Rate(rate) => rate.to_string(),
            Self::Chance(chance) => chance.to_string(),
        }
    }

    fn for_csv(&self) -> String {
        match self {
            Self::Empty => String::new(),
            // A spreadsheet would run text that starts like a formula.
            Self::Text(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
                format!("'{}", self.for_people())
            }
            Self::Text(_) => self.for_people(),
            number => serde_json::to_string(number).unwrap_or_default(),
        }
    }
}

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Empty, Into::into)
    }
}

/// It serialises as a list of objects, with the columns as keys.
#[derive(Debug)]
pub(crate) struct Table {
    title: String,
    columns: &'static [&'static str],
    rows: Vec<Vec<Cell>>,
}

impl Table {
    pub(crate) fn new(title: impl Into<String>, columns: &'static [&'static str]) -> Self {
        Self { title: title.into(), columns, rows: Vec::new() }
    }

    pub(crate) fn title(&self) -> &str {
        &self.title
    }

    pub(crate) fn push(&mut self, row: impl IntoIterator<Item = Cell>) {
        self.rows.push(row.into_iter().collect());
    }

    /// Semicolons become commas: where they are the delimiter, one would start a cell of its own.
    pub(crate) fn to_csv(&self) -> Result<String> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(self.columns)?;
        self.rows.iter().try_for_each(|row| {
            writer.write_record(row.iter().map(|cell| cell.for_csv().replace(';', ",")))
        })?;
        Ok(String::from_utf8(writer.into_inner()?)?.trim_end().into())
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let titles = self.columns.iter().map(|column| column.replace('_', " ")).collect();
        let cells = self.rows.iter().map(|row| row.iter().map(Cell::for_people).collect());
        let lines: Vec<Vec<String>> = std::iter::once(titles).chain(cells).collect();
        let layout: Vec<(usize, bool)> = (0..self.columns.len())
            .map(|column| {
                let width = lines.iter().map(|line| line[column].width()).max().unwrap_or(0);
                (width, self.rows.iter().any(|row| matches!(row[column], Cell::Text(_))))
            })
            .collect();
        write!(f, "{}", self.title)?;
        for line in &lines {
            let padded = line.iter().zip(&layout).map(|(cell, &(width, is_text))| {
                let gap = " ".repeat(width - cell.width());
                if is_text { format!("  {cell}{gap}") } else { format!("  {gap}{cell}") }
            });
            write!(f, "\n{}", padded.collect::<String>().trim_end())?;
        }
        Ok(())
    }
}

impl Serialize for Table {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let rows = self.rows.iter().map(|row| self.columns.iter().zip(row));
        serializer.collect_seq(rows.map(BTreeMap::from_iter))
    }
}
