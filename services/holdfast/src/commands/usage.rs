use holdfast_protocol::{
    Name, to_json,
    usage::{Amounts, UsageQuery, UsageRow},
};

use super::{
    Target, print,
    table::{show, time},
};

#[derive(clap::Args)]
pub struct Args {
    /// [default: all that the token reaches]
    tenant: Option<Name>,
    /// A day in UTC, or a time [default: the start of the month]
    #[arg(long)]
    from: Option<String>,
    /// A day, which is included, or a time [default: now]
    #[arg(long)]
    to: Option<String>,
    /// Any of tenant, user, session, template and day, with commas between
    #[arg(long, default_value = "tenant")]
    by: String,
    /// Only this user's
    #[arg(long)]
    user: Option<Name>,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(Args { tenant, from, to, by, user, csv, json, target }: Args) -> anyhow::Result<()> {
    let (client, heading) = (target.client()?, by.to_uppercase());
    let query = UsageQuery { from, to, by: Some(by), user, format: None };
    if csv {
        return print(client.usage_csv(tenant.as_ref(), &query).await?.trim_end_matches('\n'));
    }
    let report = client.usage(tenant.as_ref(), &query).await?;
    if json {
        return print(to_json(&report));
    }
    print(format!("From {} to {}", time(report.from), time(report.to)))?;
    let rows = Vec::from_iter(
        report.rows.iter().map(|row| (keys(row), row.amounts)).chain([("(all)".into(), report.total)]),
    );
    show(
        &rows,
        false,
        [&heading, "AWAKE S", "ASLEEP S", "TASKS", "TOKENS IN", "TOKENS OUT", "EVENTS", "BYTES"],
        |(keys, amounts)| {
            let Amounts {
                awake_seconds,
                asleep_seconds,
                tasks,
                input_tokens,
                output_tokens,
                events,
                stored_bytes,
                ..
            } = amounts;
            [
                keys.clone(),
                format!("{awake_seconds:.0}"),
                format!("{asleep_seconds:.0}"),
                tasks.to_string(),
                input_tokens.to_string(),
                output_tokens.to_string(),
                events.to_string(),
                stored_bytes.to_string(),
            ]
        },
    )
}

fn keys(row: &UsageRow) -> String {
    let name = |name: &Option<Name>| name.as_ref().map(Name::to_string);
    let keys = [
        name(&row.tenant),
        name(&row.user),
        row.session.map(|id| id.to_string()),
        name(&row.template),
        row.day.map(|day| day.to_string()),
    ];
    Some(Vec::from_iter(keys.into_iter().flatten()).join("  "))
        .filter(|keys| !keys.is_empty())
        .unwrap_or("-".into())
}
