//! Limits where a sandbox can connect to.
//!
//! Neither engine has a setting for it. So each limit has a prefix of MAC addresses, which a sandbox cannot change,
//! and a helper container puts rules for that prefix on the bridges of the engine's machine. They are put there
//! before every start, since a reboot drops them. A sleep and a wake leave them as they are.

use std::net::{Ipv4Addr, SocketAddr};

use holdfast_guest_wire::firewall::{Destination, Firewall, Rule, Survey};
use holdfast_machines::egress::{Egress, Host, Target};
use holdfast_protocol::to_json;
use holdfast_sandbox::{Error, Result, owner::Owner};
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{
    ContainerProvider,
    errors::classify,
    record::{LimitedNetwork, Record},
};

const DNS: u16 = 53;
/// Podman writes it in `/etc/hosts`.
const MACHINE_NAME: &str = "host.containers.internal";
const LINK_LOCAL: Destination = Destination::Network(Ipv4Addr::new(169, 254, 0, 0), 16);
/// IANA's special-purpose ranges that a network may route.
const NOT_PUBLIC: [([u8; 4], u8); 9] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    ([172, 16, 0, 0], 12),
    ([192, 0, 0, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([224, 0, 0, 0], 3),
];

impl ContainerProvider {
    pub(super) fn limit_network(&self, egress: &Egress) -> LimitedNetwork {
        let digest = Sha256::digest(to_json(&(&self.deployment, &self.config.network, egress)));
        // Of one station, assigned locally, and never Docker's 02:42.
        let prefix = [digest[0] & !1 | 0b110, digest[1], digest[2]];
        LimitedNetwork { egress: egress.clone(), prefix, suffix: rand::random() }
    }

    pub(super) async fn ask_for_mac(&self, record: &Record, settings: &mut Value) -> Result<()> {
        let Some(limited) = &record.limited_network else { return Ok(()) };
        let default = if self.engine.is_podman().await.map_err(classify)? { "default" } else { "bridge" };
        let network = record.network.as_deref().unwrap_or(default);
        settings["NetworkingConfig"] = json!({"EndpointsConfig": {network: {"MacAddress": limited.mac()}}});
        Ok(())
    }

    pub(super) async fn install_firewall(&self, owner: &Owner, record: &Record) -> Result<()> {
        let Some(LimitedNetwork { egress, prefix, .. }) = &record.limited_network else { return Ok(()) };
        self.check_network_is_a_bridge(record).await?;
        let names = to_json(&Vec::from_iter(names(egress.gateway.iter().chain(&egress.listed))));
        let beside_it =
            json!({"NetworkMode": record.network.as_deref().unwrap_or("bridge"), "CapDrop": ["ALL"]});
        let printed =
            self.run_helper(owner, record, ["survey", &names], beside_it).await.map_err(cannot_enforce)?;
        let mut survey: Survey = serde_json::from_str(&printed).map_err(|error| {
            cannot_enforce(Error::Failed(format!("its helper's output is malformed: {error}")))
        })?;
        // As this process reaches them, since the sandboxes' network may not know their names.
        for name in self::names(&egress.servers) {
            let found = tokio::net::lookup_host((name, 0)).await.into_iter().flatten();
            let found =
                found.filter_map(|it| if let SocketAddr::V4(it) = it { Some(*it.ip()) } else { None });
            survey.addresses.entry(name.into()).or_default().extend(found);
        }
        for (name, _) in survey.addresses.iter().filter(|(_, addresses)| addresses.is_empty()) {
            tracing::warn!(%owner, name, "a name in a sandbox's network limit has no address");
        }

        let firewall = to_json(&Firewall { mac_prefix: *prefix, rules: rules(egress, &survey) });
        let on_the_machine = json!({"NetworkMode": "host", "CapAdd": ["NET_ADMIN"]});
        self.run_helper(owner, record, ["firewall", &firewall], on_the_machine)
            .await
            .map(drop)
            .map_err(cannot_enforce)
    }

    async fn check_network_is_a_bridge(&self, record: &Record) -> Result<()> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Network {
            driver: String,
        }

        let Some(name) = &record.network else { return Ok(()) };
        let request = self.engine.docker(reqwest::Method::GET, &format!("networks/{name}"));
        match self.engine.json::<Network>(request).await.map_err(classify)?.driver.as_str() {
            "bridge" => Ok(()),
            other => {
                Err(cannot_enforce(Error::Failed(format!("the network {name} is {other}, and not a bridge"))))
            }
        }
    }

    /// An engine that ignored the address would leave the sandbox with no limit at all.
    pub(super) async fn check_firewall_applies(&self, owner: &Owner, record: &Record) -> Result<()> {
        let Some(limited) = &record.limited_network else { return Ok(()) };
        let sandbox = self.require(owner).await?;
        sandbox.observed.expect_running(owner)?;
        if sandbox.macs == [limited.mac()] {
            return Ok(());
        }
        self.halt_sandbox(owner).await?;
        Err(cannot_enforce(Error::Failed(
            "it did not give the sandbox the MAC address that was asked for".into(),
        )))
    }
}

fn cannot_enforce(error: Error) -> Error {
    if error.is_retryable() {
        return error;
    }
    Error::Invalid(format!("this engine cannot enforce the template's `network`: {error}"))
}

fn names<'a>(targets: impl IntoIterator<Item = &'a Target>) -> impl Iterator<Item = &'a str> {
    targets
        .into_iter()
        .filter_map(|target| if let Host::Name(name) = &target.host { Some(name.as_str()) } else { None })
}

fn rules(egress: &Egress, survey: &Survey) -> Vec<Rule> {
    let rule = |allow, to, port| Rule { allow, to, port };
    let resolved = |allow, targets: &[Target]| {
        let rules_for = |Target { host, port }: &Target| match host {
            Host::Network(network) => {
                vec![rule(allow, Destination::Network(network.addr(), network.prefix_len()), *port)]
            }
            Host::Name(name) => {
                let addresses = survey.addresses.get(name).into_iter().flatten();
                addresses.map(|&address| rule(allow, Destination::Network(address, 32), *port)).collect()
            }
        };
        Vec::from_iter(targets.iter().flat_map(rules_for))
    };
    // One port of one address may be a neighbour's or the machine's, since the operator can only mean that very server.
    let (precise, broad): (Vec<_>, Vec<_>) = (resolved(true, &egress.listed).into_iter())
        .partition(|rule| rule.port.is_some() && matches!(rule.to, Destination::Network(_, 32)));

    let mut rules = resolved(false, &egress.servers);
    rules.extend(resolved(true, egress.gateway.as_slice()));
    if egress.public || names(egress.gateway.iter().chain(&egress.listed)).any(|name| name != MACHINE_NAME) {
        rules.extend(
            survey.name_servers.iter().map(|&server| rule(true, Destination::Network(server, 32), Some(DNS))),
        );
    }
    rules.push(rule(false, LINK_LOCAL, None));
    rules.extend(precise);
    rules.push(rule(false, Destination::Machine, None));
    rules.extend(
        survey
            .subnets
            .iter()
            .map(|&(address, length)| rule(false, Destination::Network(address, length), None)),
    );
    rules.extend(broad);
    if egress.public {
        rules.extend(
            NOT_PUBLIC
                .map(|(address, length)| rule(false, Destination::Network(address.into(), length), None)),
        );
        rules.push(rule(true, Destination::Network(Ipv4Addr::UNSPECIFIED, 0), None));
    }
    rules
}

#[cfg(test)]
mod tests {
    use super::*;

    const MACHINE: [&str; 2] = ["10.89.0.1", "203.0.113.9"];

    fn reaches(public: bool, listed: &[&str], destination: &str) -> bool {
        let targets = |all: &[&str]| all.iter().map(|target| target.parse().unwrap()).collect();
        let egress = Egress {
            public,
            listed: targets(listed),
            gateway: Some("host.containers.internal:7700".parse().unwrap()),
            servers: targets(&["db.example:5432", "10.1.0.4:4222"]),
        };
        let addresses =
            [(MACHINE_NAME, MACHINE[0]), ("db.example", "198.51.100.5"), ("git.example", "198.51.100.7")];
        let survey = Survey {
            addresses: addresses.map(|(name, address)| (name.into(), vec![address.parse().unwrap()])).into(),
            name_servers: vec![[10, 2, 0, 53].into()],
            subnets: vec![([10, 89, 0, 0].into(), 24)],
        };
        let destination: std::net::SocketAddrV4 = destination.parse().unwrap();
        let matches = |rule: &Rule| {
            rule.port.is_none_or(|port| port == destination.port())
                && match rule.to {
                    Destination::Machine => MACHINE.contains(&&*destination.ip().to_string()),
                    Destination::Network(address, length) => {
                        (address.to_bits() ^ destination.ip().to_bits()).leading_zeros() >= length.into()
                    }
                }
        };
        rules(&egress, &survey).into_iter().find(matches).is_some_and(|rule| rule.allow)
    }

    #[test]
    fn under_any_limit_it_reaches_the_gateway_and_no_neighbour_server_or_link_local_address() {
        let limits =
            [(false, &[][..]), (true, &[]), (true, &["0.0.0.0/0", "169.254.0.7:80", "db.example:5432"])];
        for (public, listed) in limits {
            assert!(reaches(public, listed, "10.89.0.1:7700"));
            for closed in [
                "10.89.0.3:8080",
                "10.89.0.1:6379",
                "203.0.113.9:22",
                "198.51.100.5:5432",
                "10.1.0.4:4222",
                "169.254.0.7:80",
            ] {
                assert!(!reaches(public, listed, closed), "{closed} under {listed:?}");
            }
        }
    }

    #[test]
    fn it_reaches_what_is_listed_or_public_and_the_name_server_only_if_it_needs_names() {
        let listed = ["git.example:443", "10.1.0.0/16", "10.89.0.1:8000"];
        for open in ["198.51.100.7:443", "10.1.2.3:80", "10.89.0.1:8000", "10.2.0.53:53"] {
            assert!(reaches(false, &listed, open) && !reaches(false, &[], open), "{open}");
        }
        assert!(!reaches(false, &listed, "198.51.100.7:22") && !reaches(false, &listed, "10.2.0.53:80"));
        assert!(reaches(true, &[], "198.51.100.7:22") && !reaches(true, &[], "192.168.1.1:80"));
    }
}
