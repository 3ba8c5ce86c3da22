//! Reports of usage.

use holdfast_machines::usage::{dimensions, period, text_cell};
use holdfast_protocol::{
    ErrorCode, Name,
    usage::{Amounts, Dimension, MAX_ROWS, UsageQuery, UsageReport, UsageRow},
};
use holdfast_store::UsageFilter;

use crate::{
    Gateway,
    failure::{Failure, Result, invalid},
};

type Column = (&'static str, fn(&Amounts) -> String);

const AMOUNTS: [Column; 10] = [
    ("awake_seconds", |it| it.awake_seconds.to_string()),
    ("asleep_seconds", |it| it.asleep_seconds.to_string()),
    ("tasks", |it| it.tasks.to_string()),
    ("input_tokens", |it| it.input_tokens.to_string()),
    ("output_tokens", |it| it.output_tokens.to_string()),
    ("reasoning_tokens", |it| it.reasoning_tokens.to_string()),
    ("cache_read_tokens", |it| it.cache_read_tokens.to_string()),
    ("cache_write_tokens", |it| it.cache_write_tokens.to_string()),
    ("events", |it| it.events.to_string()),
    ("stored_bytes", |it| it.stored_bytes.to_string()),
];

impl Gateway {
    /// Of all tenants without `tenant`.
    pub async fn usage(&self, tenant: Option<&Name>, query: &UsageQuery) -> Result<UsageReport> {
        let (store, by) = (&self.backends.store, dimensions(query.by.as_deref()).map_err(invalid)?);
        let period = period(query, store.now().await?).map_err(invalid)?;
        let filter = UsageFilter { tenant, user: query.user.as_ref(), period: &period };
        let rows = store.usage_list(filter, &by, MAX_ROWS + 1).await?;
        if rows.len() > MAX_ROWS {
            let why = format!(
                "a report has at most {MAX_ROWS} rows; ask for fewer days, one `user`, or less in `by`"
            );
            return Err(Failure::new(ErrorCode::TooLarge, why));
        }
        let total = rows.iter().fold(Amounts::default(), |sum, row| sum + row.amounts);
        Ok(UsageReport {
            from: period.from,
            to: period.to,
            total,
            rows: if by.is_empty() { Vec::new() } else { rows },
        })
    }
}

pub fn to_csv(query: &UsageQuery, report: UsageReport) -> Result<Vec<u8>> {
    let by = dimensions(query.by.as_deref()).map_err(invalid)?;
    let rows = if by.is_empty() {
        vec![UsageRow { amounts: report.total, ..UsageRow::default() }]
    } else {
        report.rows
    };
    let mut csv = csv::WriterBuilder::new()
        .terminator(csv::Terminator::CRLF)
        .quote_style(csv::QuoteStyle::NonNumeric)
        .from_writer(Vec::new());
    csv.write_record(by.iter().map(|it| it.as_str()).chain(AMOUNTS.map(|(name, _)| name)))
        .map_err(Failure::internal)?;
    for row in &rows {
        let keys = by.iter().map(|dimension| key_cell(row, *dimension).unwrap_or_default());
        csv.write_record(keys.chain(AMOUNTS.map(|(_, cell)| cell(&row.amounts))))
            .map_err(Failure::internal)?;
    }
    csv.into_inner().map_err(Failure::internal)
}

fn key_cell(row: &UsageRow, dimension: Dimension) -> Option<String> {
    let name = |name: &Option<Name>| name.as_ref().map(|name| text_cell(name.as_str()));
    match dimension {
        Dimension::Tenant => name(&row.tenant),
        Dimension::User => name(&row.user),
        Dimension::Template => name(&row.template),
        Dimension::Session => row.session.map(|id| id.to_string()),
        Dimension::Day => row.day.map(|day| day.to_string()),
    }
}
