use holdfast_service::settings::Settings;

use super::Report;

pub async fn check(_settings: &Settings, name: &str, report: &mut Report) {
    report.step(name, Err::<(), _>("there is no such provider"), "");
}
