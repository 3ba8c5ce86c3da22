//! What a tenant's policy allows, and how a refusal is put.

use std::time::Duration;

use holdfast_protocol::{
    ErrorCode, Name, Refusal,
    tenant::{Limit, MAX_WEIGHT, TenantChange, TenantPolicy},
};

/// What starting or waking a sandbox is checked against.
pub const TO_WAKE: &[Limit] = &[Limit::Sandboxes, Limit::AwakeSandboxes, Limit::AwakeSecondsPerMonth];

const MAX_NAMES: usize = 256;
const MAX_RETENTION: Duration = Duration::from_hours(24 * 366 * 10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Tenant,
    User,
}

/// `used` includes the thing that is asked for, if the limit counts things.
pub fn check(limit: Limit, scope: Scope, value: u64, used: u64) -> Result<(), Refusal> {
    // Time and bytes are used afterwards, so some must be left.
    let grows_later = matches!(limit, Limit::StoredBytes | Limit::AwakeSecondsPerMonth);
    if used > value || (grows_later && used == value) { Err(refusal(limit, scope, value)) } else { Ok(()) }
}

pub fn refusal(limit: Limit, scope: Scope, value: u64) -> Refusal {
    let remedy = match limit {
        Limit::Sessions => "delete a session",
        Limit::Sandboxes => "delete a sandbox or its session",
        Limit::AwakeSandboxes => "pause a sandbox, or wait for one to sleep",
        Limit::Tasks => "cancel a task, or wait for one to end",
        Limit::Links => "close a link",
        Limit::StoredBytes => "delete a session, or wait for events to expire",
        Limit::AwakeSecondsPerMonth => "it starts again with the next month, in UTC",
        Limit::RequestsPerSecond => "try again in a moment",
    };
    let code =
        if limit == Limit::RequestsPerSecond { ErrorCode::RateLimited } else { ErrorCode::QuotaExceeded };
    let (whose, field) = if scope == Scope::Tenant { ("tenant", "limits") } else { ("user", "user_limits") };
    Refusal::new(code, format!("the {whose} is at its limit `{field}.{limit}` of {value}; {remedy}"))
}

pub fn suspended() -> Refusal {
    Refusal::new(ErrorCode::TenantSuspended, "the tenant is suspended; only the operator can lift that")
}

/// `allowed` is a policy's `templates` or `agents`.
pub fn allows(allowed: Option<&[Name]>, name: &str) -> bool {
    allowed.is_none_or(|names| names.iter().any(|it| it.as_str() == name))
}

pub fn check_policy(policy: &TenantPolicy) -> Result<(), String> {
    let TenantPolicy { limits, user_limits, weight, templates, agents, retention } = policy;
    let values =
        || Limit::ALL.iter().flat_map(|limit| limits.get(*limit).into_iter().chain(user_limits.get(*limit)));
    if !(1..=MAX_WEIGHT).contains(weight) {
        Err(format!("`weight` is from 1 to {MAX_WEIGHT}"))
    } else if values().any(|value| i64::try_from(value).is_err()) {
        Err(format!("a limit is at most {}", i64::MAX))
    } else if [limits, user_limits].iter().any(|it| it.requests_per_second == Some(0)) {
        Err("`requests_per_second` is at least 1".into())
    } else if templates.iter().chain(agents).any(|names| names.len() > MAX_NAMES) {
        Err(format!("`templates` and `agents` have at most {MAX_NAMES} names each"))
    } else if retention.is_some_and(|it| !(Duration::from_secs(1)..=MAX_RETENTION).contains(&it)) {
        Err("`retention` is from 1s to 10 years".into())
    } else {
        Ok(())
    }
}

pub fn changed(policy: TenantPolicy, change: TenantChange) -> Result<TenantPolicy, String> {
    let policy = TenantPolicy {
        limits: change.limits.unwrap_or(policy.limits),
        user_limits: change.user_limits.unwrap_or(policy.user_limits),
        weight: change.weight.unwrap_or(policy.weight),
        templates: change.templates.unwrap_or(policy.templates),
        agents: change.agents.unwrap_or(policy.agents),
        retention: change.retention.map_or(policy.retention, |given| given.map(|it| *it)),
    };
    check_policy(&policy).map(|()| policy)
}

#[cfg(test)]
mod tests {
    use holdfast_protocol::json::parse_lossy;

    use super::*;

    #[test]
    fn the_last_thing_fits_and_the_last_second_does_not() {
        assert!(check(Limit::Sessions, Scope::User, 2, 2).is_ok());
        assert!(check(Limit::AwakeSecondsPerMonth, Scope::Tenant, 2, 2).is_err());
        let refusal = check(Limit::Sessions, Scope::User, 2, 3).unwrap_err();
        assert_eq!(refusal.message, "the user is at its limit `user_limits.sessions` of 2; delete a session");
    }

    #[test]
    fn a_change_keeps_what_it_leaves_out_and_null_lifts_a_list() {
        let apply = |policy, json: &str| changed(policy, parse_lossy(json).unwrap());
        let first = r#"{"limits":{"tasks":1},"templates":["a"],"agents":[],"retention":"1h"}"#;
        let policy = apply(TenantPolicy::default(), first).unwrap();
        assert_eq!(apply(policy.clone(), "{}").unwrap(), policy);
        let lifted = apply(policy.clone(), r#"{"templates":null,"retention":null}"#).unwrap();
        assert_eq!(lifted, TenantPolicy { templates: None, retention: None, ..policy.clone() });
        for bad in
            [r#"{"weight":0}"#, r#"{"retention":"0s"}"#, r#"{"limits":{"links":18446744073709551615}}"#]
        {
            assert!(apply(policy.clone(), bad).is_err(), "{bad}");
        }
    }
}
