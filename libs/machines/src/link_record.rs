//! The stored record of a link, under reports that come late, twice or out of order.
//!
//! `term` is the gateway's (see `GatewayTerm`): a later term knows better than an earlier one.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Unknown,
    Open {
        term: i32,
    },
    /// Closed out because its gateway fell silent. The gateway may yet turn out to be alive.
    WrittenOff {
        term: i32,
    },
    /// Closed by its gateway's own word. Final.
    Closed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    Opened { term: i32 },
    Closed { term: i32 },
    GatewayDied { term: i32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    AnnounceOpened,
    AnnounceClosed,
}

impl State {
    pub fn handle(self, input: Input) -> (Self, &'static [Effect]) {
        use Effect::*;
        match (self, input) {
            (Self::Unknown, Input::Opened { term }) => (Self::Open { term }, &[AnnounceOpened]),
            (Self::Unknown, Input::Closed { .. }) => (Self::Closed, &[AnnounceOpened, AnnounceClosed]),

            (Self::Open { term: known }, Input::Opened { term }) => {
                (Self::Open { term: term.max(known) }, &[])
            }
            (Self::Open { .. }, Input::Closed { .. }) => (Self::Closed, &[AnnounceClosed]),
            (Self::Open { term: known }, Input::GatewayDied { term }) if term == known => {
                (Self::WrittenOff { term }, &[AnnounceClosed])
            }

            (Self::WrittenOff { term: known }, Input::Opened { term }) if term > known => {
                (Self::Open { term }, &[AnnounceOpened])
            }
            // The log already says that it closed, and the record must agree with the log.
            (Self::WrittenOff { .. }, Input::Closed { .. }) => (Self::Closed, &[]),

            _ => (self, &[]),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn run(inputs: &[Input]) -> (State, Vec<Effect>) {
        inputs.iter().fold((State::Unknown, Vec::new()), |(state, log), &input| {
            let (state, effects) = state.handle(input);
            (state, [&log, effects].concat())
        })
    }

    #[test]
    fn only_a_later_term_reopens_a_link_that_was_written_off() {
        let died = [Input::Opened { term: 1 }, Input::GatewayDied { term: 1 }];
        let (written_off, _) = run(&died);
        assert_eq!(written_off.handle(Input::Opened { term: 1 }).0, State::WrittenOff { term: 1 });
        assert_eq!(written_off.handle(Input::Opened { term: 2 }).0, State::Open { term: 2 });
    }

    #[test]
    fn the_death_of_an_old_term_spares_a_link_that_moved_on() {
        let inputs = [Input::Opened { term: 2 }, Input::Opened { term: 1 }, Input::GatewayDied { term: 1 }];
        assert_eq!(run(&inputs), (State::Open { term: 2 }, vec![Effect::AnnounceOpened]));
    }

    fn input() -> impl Strategy<Value = Input> {
        (0..5, 1..4).prop_map(|(which, term)| match which {
            0 => Input::Closed { term },
            1 | 2 => Input::Opened { term },
            _ => Input::GatewayDied { term },
        })
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn in_any_order_the_log_alternates_and_agrees_with_the_record(
            inputs in prop::collection::vec(input(), 0..12),
        ) {
            let (state, log) = run(&inputs);
            let alternating = [Effect::AnnounceOpened, Effect::AnnounceClosed].into_iter().cycle();

            prop_assert!(log.iter().copied().eq(alternating.take(log.len())));
            prop_assert_eq!(matches!(state, State::Open { .. }), log.len() % 2 == 1);
            prop_assert_eq!(state == State::Closed, inputs.iter().any(|i| matches!(i, Input::Closed { .. })));
        }
    }
}
