//! Pages of a list.

use holdfast_protocol::{
    ErrorCode,
    api::{DEFAULT_PAGE, MAX_PAGE},
};

use crate::failure::{Failure, Result};

pub fn page_size(limit: Option<u32>) -> Result<u32> {
    match limit.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=MAX_PAGE => Ok(limit),
        _ => Err(Failure::new(ErrorCode::InvalidRequest, format!("`limit` is from 1 to {MAX_PAGE}"))),
    }
}

/// Cuts `limit + 1` rows down to a page, and returns its last row if another page follows.
pub fn cut_page<T>(rows: &mut Vec<T>, limit: u32) -> Option<&T> {
    let more = rows.len() > limit as usize;
    rows.truncate(limit as usize);
    rows.last().filter(|_| more)
}
