use std::time::Duration;

use anyhow::Context;
use clap::Subcommand;
use holdfast_client::Client;
use holdfast_protocol::{
    ErrorCode, KeyId, Name,
    api::MAX_PAGE,
    tenant::{Erasure, ErasureStatus, Limit, Limits, NewKey, Tenant, TenantChange, TenantQuery},
    to_json,
};

use super::{
    Target, print,
    progress::waiting,
    table::{show, time},
    text::argument_or_stdin,
};

const ASK_EVERY: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// [default: list]
    #[command(subcommand)]
    verb: Option<Verb>,
    /// Print JSON, an object to a line
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Verb {
    /// List the tenants
    List,
    /// Show a tenant's limits, and what it uses of each
    Show { tenant: Name },
    /// Make a tenant or change it. What is not named stays as it is
    Set(Box<Set>),
    /// Refuse its tokens, close its links and put its sandboxes to sleep
    Suspend { tenant: Name },
    /// Lift a suspension
    Resume { tenant: Name },
    /// Remove all that a tenant or one of its users has stored, for good, and wait until that is done
    Erase {
        tenant: Name,
        /// Only this user
        #[arg(long)]
        user: Option<Name>,
        /// Say that you mean it
        #[arg(long, required = true)]
        yes: bool,
    },
    /// List its service keys
    Keys { tenant: Name },
    /// Make a service key, and print it
    CreateKey {
        tenant: Name,
        /// A name for people
        #[arg(long)]
        name: Option<Name>,
        /// How long it lasts [default: 366d]
        #[arg(long, value_parser = humantime::parse_duration)]
        ttl: Option<Duration>,
    },
    /// Revoke one service key
    RevokeKey { tenant: Name, key: KeyId },
    /// Add or replace a secret that its sessions inherit, with its value from standard input
    SetSecret { tenant: Name, name: String },
    /// Remove such a secret
    DeleteSecret { tenant: Name, name: String },
}

#[derive(clap::Args)]
struct Set {
    tenant: Name,
    /// For the whole tenant, such as awake_sandboxes=10, or sessions=none to lift one
    #[arg(long, value_name = "NAME=VALUE", value_parser = limit)]
    limit: Vec<(Limit, Option<u64>)>,
    /// The same, for each of its users
    #[arg(long, value_name = "NAME=VALUE", value_parser = limit)]
    user_limit: Vec<(Limit, Option<u64>)>,
    /// Its share of a lane's places, from 1 to 1000
    #[arg(long)]
    weight: Option<u32>,
    /// The templates that it may use, with commas between, or `all` or `none`
    #[arg(long, value_name = "NAMES")]
    templates: Option<String>,
    /// The same for agents
    #[arg(long, value_name = "NAMES")]
    agents: Option<String>,
    /// How long its events are kept, such as 30d, or `none`
    #[arg(long, value_name = "PERIOD")]
    retention: Option<String>,
}

fn limit(text: &str) -> Result<(Limit, Option<u64>), String> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    let names = || Vec::from_iter(Limit::ALL.iter().map(Limit::to_string)).join(", ");
    let limit = Limit::ALL
        .iter()
        .find(|limit| limit.as_str() == name)
        .ok_or_else(|| format!("the limits are {}", names()))?;
    let value = (value != "none")
        .then(|| value.parse())
        .transpose()
        .map_err(|_| "a value is a whole number, or `none`")?;
    Ok((*limit, value))
}

pub async fn run(Args { verb, json, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    let suspend = async |tenant, suspended| {
        // A mistyped name would be made, and the real tenant left as it is.
        client.tenant(&tenant).await?;
        let change = TenantChange { suspended: Some(suspended), ..TenantChange::default() };
        show_all(&[client.put_tenant(&tenant, &change).await?], json)
    };
    match verb.unwrap_or(Verb::List) {
        Verb::List => show_all(&fetch(&client).await?, json),
        Verb::Show { tenant } => show_one(&client.tenant(&tenant).await?, json),
        Verb::Set(set) => show_one(&change(&client, *set).await?, json),
        Verb::Suspend { tenant } => suspend(tenant, true).await,
        Verb::Resume { tenant } => suspend(tenant, false).await,
        Verb::Erase { tenant, user, yes: _ } => {
            let begun = match user {
                Some(user) => client.erase_user(&tenant, &user).await?,
                None => client.erase_tenant(&tenant).await?,
            };
            let done = waiting("Erasing", until_done(&client, begun)).await?;
            print(if json { to_json(&done) } else { format!("{} is done", done.id) })
        }
        Verb::Keys { tenant } => {
            show(&client.keys(&tenant).await?, json, ["KEY", "NAME", "CREATED", "EXPIRES"], |key| {
                [
                    key.id.to_string(),
                    key.name.as_ref().map_or("-".into(), Name::to_string),
                    time(key.created_at),
                    time(key.expires_at),
                ]
            })
        }
        Verb::CreateKey { tenant, name, ttl } => {
            let key = client.create_key(&tenant, &NewKey { name, ttl }).await?;
            print(if json { to_json(&key) } else { key.token.unwrap_or_default() })
        }
        Verb::RevokeKey { tenant, key } => Ok(client.revoke_key(&tenant, key).await?),
        Verb::SetSecret { tenant, name } => {
            Ok(client.set_tenant_secret(&tenant, &name, argument_or_stdin("-".as_ref()).await?).await?)
        }
        Verb::DeleteSecret { tenant, name } => Ok(client.delete_tenant_secret(&tenant, &name).await?),
    }
}

async fn fetch(client: &Client) -> anyhow::Result<Vec<Tenant>> {
    let (mut tenants, mut query) = (Vec::new(), TenantQuery { after: None, limit: Some(MAX_PAGE) });
    loop {
        let page = client.tenants(&query).await?;
        tenants.extend(page.tenants);
        query.after = page.next;
        if query.after.is_none() {
            return Ok(tenants);
        }
    }
}

async fn change(client: &Client, set: Set) -> anyhow::Result<Tenant> {
    let names = |text: String| match text.as_str() {
        "all" => Ok(None),
        "none" => Ok(Some(Vec::new())),
        list => list.split(',').map(str::parse).collect::<Result<_, _>>().map(Some),
    };
    let period =
        |text: String| (text != "none").then(|| humantime::parse_duration(&text).map(Into::into)).transpose();
    let mut change = TenantChange {
        weight: set.weight,
        templates: set.templates.map(names).transpose()?,
        agents: set.agents.map(names).transpose()?,
        retention: set.retention.map(period).transpose().context("--retention")?,
        ..TenantChange::default()
    };
    // The API replaces limits whole, so begin with those that it has, or is made with.
    let before = match client.tenant(&set.tenant).await {
        Err(error) if error.code() == Some(ErrorCode::NotFound) => {
            client.put_tenant(&set.tenant, &change).await?
        }
        found => found?,
    };
    let with = |mut limits: Limits, changes: Vec<_>| {
        changes.iter().for_each(|&(limit, value)| limits.set(limit, value));
        (!changes.is_empty()).then_some(limits)
    };
    (change.limits, change.user_limits) =
        (with(before.policy.limits, set.limit), with(before.policy.user_limits, set.user_limit));
    Ok(client.put_tenant(&set.tenant, &change).await?)
}

async fn until_done(client: &Client, mut erasure: Erasure) -> Result<Erasure, holdfast_client::Error> {
    while erasure.status != ErasureStatus::Done {
        tokio::time::sleep(ASK_EVERY).await;
        erasure = client.erasure(&erasure.tenant, erasure.id).await?;
    }
    Ok(erasure)
}

fn show_all(tenants: &[Tenant], json: bool) -> anyhow::Result<()> {
    let names = |names: &Option<Vec<Name>>| match names.as_deref() {
        None => "all".into(),
        Some([]) => "none".into(),
        Some(names) => Vec::from_iter(names.iter().map(Name::as_str)).join(","),
    };
    show(
        tenants,
        json,
        ["TENANT", "STATUS", "WEIGHT", "TEMPLATES", "AGENTS", "RETENTION", "CREATED"],
        |tenant| {
            let (policy, status) = (&tenant.policy, if tenant.suspended { "suspended" } else { "active" });
            [
                tenant.name.to_string(),
                status.into(),
                policy.weight.to_string(),
                names(&policy.templates),
                names(&policy.agents),
                policy.retention.map_or("-".into(), |period| humantime::format_duration(period).to_string()),
                time(tenant.created_at),
            ]
        },
    )
}

fn show_one(tenant: &Tenant, json: bool) -> anyhow::Result<()> {
    show_all(std::slice::from_ref(tenant), json)?;
    if json {
        return Ok(());
    }
    print("")?;
    show(Limit::ALL, false, ["LIMIT", "USED", "TENANT", "EACH USER"], |&limit| {
        let cell = |limits: Limits| limits.get(limit).map_or("-".into(), |value| value.to_string());
        [
            limit.to_string(),
            cell(tenant.used.unwrap_or_default()),
            cell(tenant.policy.limits),
            cell(tenant.policy.user_limits),
        ]
    })?;
    if tenant.secret_names.is_empty() {
        Ok(())
    } else {
        print(format!("\nSecrets: {}", tenant.secret_names.join(", ")))
    }
}
