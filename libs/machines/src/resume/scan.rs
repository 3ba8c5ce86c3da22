//! Whether links that must read the log each search it, or share one scan of all its entries.
//!
//! NATS searches for one session's events in about the time that it takes to send a few hundred of anyone's.
//! So when many links wait, as after the death of a gateway, one scan serves them all.

pub const SEARCHES_AT_ONCE: usize = 8;
/// What a search costs, in entries of a scan.
const SEARCH_COST: u64 = 200;

/// How many of these reads gain the most from a scan. A few old cursors must not drag out the rest.
///
/// Each is the sequences after which and up to which it reads, and the newest cursor comes first.
pub fn worth_a_scan(reads: impl IntoIterator<Item = (u64, u64)>) -> Option<usize> {
    let mut end = 0;
    let gains = reads.into_iter().zip(1..).filter_map(|((after, through), count)| {
        end = through.max(end);
        let gain = (count as u64 * SEARCH_COST).checked_sub(end.saturating_sub(after))?;
        (count > SEARCHES_AT_ONCE).then_some((gain, count))
    });
    Some(gains.max()?.1)
}

#[cfg(test)]
mod tests {
    use std::iter::repeat_n;

    use super::*;

    /// Each group is a count, and how many entries behind they are.
    fn sharers(groups: &[(usize, u64)]) -> Option<usize> {
        let all = groups.iter().flat_map(|&(count, behind)| repeat_n(behind, count));
        worth_a_scan(all.map(|behind| (1_000_000 - behind, 1_000_000)))
    }

    #[test]
    fn only_a_crowd_that_is_close_together_shares_a_scan() {
        assert_eq!(sharers(&[(3, 10)]), None);
        assert_eq!(sharers(&[(100, 500_000)]), None);
        assert_eq!(sharers(&[(10_000, 500_000)]), Some(10_000));
        assert_eq!(sharers(&[(100, 1000), (5, 15_000)]), Some(100));
    }
}
