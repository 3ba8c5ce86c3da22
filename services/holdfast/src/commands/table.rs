//! Rows for people, or JSON for scripts.

use comfy_table::{Table, presets::NOTHING};
use holdfast_protocol::{Timestamp, to_json};

use super::print;

pub fn show<T: serde::Serialize, const N: usize>(
    items: &[T],
    json: bool,
    header: [&str; N],
    row: impl Fn(&T) -> [String; N],
) -> anyhow::Result<()> {
    if json {
        return items.iter().try_for_each(|item| print(to_json(item)));
    }
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(header).add_rows(items.iter().map(row));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    print(table.trim_fmt())
}

pub fn time(moment: Timestamp) -> String {
    moment.to_rfc3339_opts(chrono::SecondsFormat::Secs, true)
}
