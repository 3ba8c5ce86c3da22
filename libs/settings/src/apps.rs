//! `[apps]`.

use std::{net::SocketAddr, num::NonZeroU32, time::Duration};

use holdfast_machines::app::Policy;
use ipnet::IpNet;
use serde::Deserialize;
use url::Url;

use super::{
    Settings, count, loopback, section,
    values::{networks, period, periods},
};

section!(Apps {
    listen: SocketAddr = loopback(7794),
    gateway_url: Option<Url> = None,
    #[serde(deserialize_with = "networks")]
    allowed_networks: Vec<IpNet> = Vec::new(),
    #[serde(deserialize_with = "period")]
    webhook_timeout: Duration = Duration::from_secs(5),
    #[serde(deserialize_with = "period")]
    connection_timeout: Duration = Duration::from_secs(7),
    #[serde(deserialize_with = "period")]
    grace: Duration = Duration::from_secs(5),
    auto_restart: bool = true,
    #[serde(deserialize_with = "period")]
    restart_delay: Duration = Duration::from_millis(500),
    #[serde(deserialize_with = "periods")]
    retry_after: Vec<Duration> = [10, 50, 240].map(Duration::from_secs).into(),
    max_resurrections: u16 = 5,
    #[serde(deserialize_with = "period")]
    crash_loop_window: Duration = Duration::from_mins(5),
    max_webhooks: NonZeroU32 = count(1024),
});

impl Settings {
    pub fn app_policy(&self) -> Policy {
        let apps = &self.apps;
        Policy {
            webhook_timeout: apps.webhook_timeout,
            connection_timeout: apps.connection_timeout,
            grace: apps.grace,
            auto_restart: apps.auto_restart,
            restart_delay: apps.restart_delay,
            retry_after: apps.retry_after.clone(),
            max_resurrections: apps.max_resurrections.into(),
            crash_loop_window: apps.crash_loop_window,
            user_grace: self.heartbeat.session_grace,
        }
    }
}
