use std::{path::PathBuf, time::Duration};

use chrono::Utc;
use holdfast_protocol::{
    Name,
    api::{NewToken, Role},
};
use holdfast_settings::Settings;
use ws_gateway::auth::{Caller, Keys};

use super::{Target, one_of, print};

#[derive(clap::Args)]
pub struct Args {
    /// Whom it is for, such as ann@example.com
    user: Name,
    /// [default: `default`, or with a service key its own]
    #[arg(long)]
    tenant: Option<Name>,
    #[arg(long, default_value = "user", value_parser = one_of(&[Role::User, Role::Service, Role::Admin], Role::as_str))]
    role: Role,
    /// How long it lasts, such as 15m or 30d [default: auth.token_ttl]
    #[arg(long, value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Sign it here with auth.signing_key. This is how a deployment gets its first admin token
    #[arg(long)]
    offline: bool,
    /// Print JSON, with its expiry
    #[arg(long)]
    json: bool,
    /// The settings file, for --offline
    #[arg(long, env = "HOLDFAST_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

pub async fn run(
    Args { user, tenant, role, ttl, offline, json, config, target }: Args,
) -> anyhow::Result<()> {
    let made = if offline {
        let settings = Settings::load(config.as_deref())?;
        let holder = Caller::new(
            user,
            tenant.unwrap_or_else(Name::default_tenant),
            role,
            Utc::now(),
            ttl.unwrap_or(settings.auth.token_ttl),
        )?;
        Keys::new(&settings)?.token(&holder)?
    } else {
        target.client()?.create_token(&NewToken { user, tenant, role: Some(role), ttl }).await?
    };
    print(if json { holdfast_protocol::to_json(&made) } else { made.token })
}
