//! What a report of usage covers, and how its text is kept from becoming a formula.

use std::time::Duration;

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime};
use holdfast_protocol::{
    Timestamp,
    usage::{Dimension, UsageQuery},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Period {
    pub from: Timestamp,
    /// Left out.
    pub to: Timestamp,
}

pub fn period(query: &UsageQuery, now: Timestamp) -> Result<Period, String> {
    let to = query.to.as_deref().map_or(Ok(now), |text| moment("to", text, Duration::from_hours(24)))?;
    let last_day = (to - Duration::from_micros(1)).date_naive();
    let month = midnight(last_day.with_day(1).unwrap_or(last_day));
    let from = query.from.as_deref().map_or(Ok(month), |text| moment("from", text, Duration::ZERO))?;
    if from > to && query.to.is_some() {
        return Err("`from` is after `to`".into());
    }
    Ok(Period { from, to: to.max(from) })
}

fn moment(name: &str, text: &str, into_day: Duration) -> Result<Timestamp, String> {
    // A `+` that was not escaped in the query arrives as a space.
    let time =
        DateTime::parse_from_rfc3339(text).or_else(|_| DateTime::parse_from_rfc3339(&text.replace(' ', "+")));
    let day = text.parse::<NaiveDate>().ok().filter(|_| text.len() == "2027-01-01".len());
    time.ok().map(|time| time.to_utc()).or(day.map(|day| midnight(day) + into_day)).ok_or_else(|| {
        format!("`{name}` is a day such as 2027-01-01, or a time such as 2027-01-01T12:00:00Z")
    })
}

fn midnight(day: NaiveDate) -> Timestamp {
    day.and_time(NaiveTime::MIN).and_utc()
}

/// In the order of [`Dimension::ALL`].
pub fn dimensions(by: Option<&str>) -> Result<Vec<Dimension>, String> {
    let names = Vec::from_iter(by.into_iter().flat_map(|text| text.split(',')));
    if names.iter().any(|name| Dimension::ALL.iter().all(|known| known.as_str() != *name)) {
        return Err("`by` is any of tenant, user, session, template and day, with commas between".into());
    }
    Ok(Dimension::ALL.iter().copied().filter(|it| names.contains(&it.as_str())).collect())
}

/// A spreadsheet computes what begins with `=` and the like, and rounds what looks like a number or a date. An
/// apostrophe before it says that it is text. Take one off to get the name back.
pub fn text_cell(text: &str) -> String {
    if text.starts_with(char::is_alphabetic) { text.into() } else { format!("'{text}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covered(from: Option<&str>, to: Option<&str>) -> Result<String, String> {
        let query =
            UsageQuery { from: from.map(Into::into), to: to.map(Into::into), ..UsageQuery::default() };
        period(&query, "2027-03-15T10:00:00Z".parse().unwrap()).map(|it| format!("{:?} {:?}", it.from, it.to))
    }

    #[test]
    fn a_period_is_the_month_so_far_unless_it_says_otherwise() {
        assert_eq!(covered(None, None).unwrap(), "2027-03-01T00:00:00Z 2027-03-15T10:00:00Z");
        assert_eq!(covered(None, Some("2027-02-28")).unwrap(), "2027-02-01T00:00:00Z 2027-03-01T00:00:00Z");
        assert_eq!(
            covered(Some("2027-03-02T01:00:00 01:00"), None).unwrap(),
            "2027-03-02T00:00:00Z 2027-03-15T10:00:00Z"
        );
        assert!(covered(Some("2027-03-02"), Some("2027-02-02")).is_err());
        assert!(covered(None, Some("+262142-12-31")).is_err());
    }

    #[test]
    fn a_name_stays_text() {
        let cells = ["ann", "Zoë", "=1+1", "+1", "-1", "@a", " =1", "007", "'", "＝1"].map(text_cell);
        assert_eq!(cells, ["ann", "Zoë", "'=1+1", "'+1", "'-1", "'@a", "' =1", "'007", "''", "'＝1"]);
    }
}
