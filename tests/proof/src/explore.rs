//! A breadth-first search of every state that a [`World`] can reach.

use std::{
    collections::{HashMap, VecDeque},
    fmt::Debug,
    hash::{DefaultHasher, Hash, Hasher},
};

use anyhow::{Result, anyhow};

pub trait World: Clone + Hash {
    type Action: Copy + Debug;

    /// All that can happen next.
    fn actions(&self) -> Vec<Self::Action>;
    /// Fails if that breaks an invariant.
    fn apply(&mut self, action: Self::Action) -> Result<()>;
    /// From every state there must be a way to one in which this holds.
    fn is_settled(&self) -> bool;
}

struct Node<A> {
    /// The last step of a shortest way here.
    reached_by: Option<(usize, A)>,
    predecessors: Vec<usize>,
}

/// Returns the number of states, or a shortest way to a violation. `visit` sees each state once.
pub fn explore<W: World>(start: W, mut visit: impl FnMut(&W)) -> Result<usize> {
    let mut nodes = vec![Node { reached_by: None, predecessors: Vec::new() }];
    let mut known = HashMap::from([(fingerprint(&start), 0)]);
    let (mut queue, mut settling) = (VecDeque::from([(0, start)]), Vec::new());
    while let Some((index, world)) = queue.pop_front() {
        visit(&world);
        settling.extend(world.is_settled().then_some(index));
        for action in world.actions() {
            let mut next = world.clone();
            next.apply(action)
                .map_err(|error| anyhow!("{error}, after{}\n  {action:?}", way_to(&nodes, index)))?;
            let target = *known.entry(fingerprint(&next)).or_insert_with(|| {
                nodes.push(Node { reached_by: Some((index, action)), predecessors: Vec::new() });
                queue.push_back((nodes.len() - 1, next));
                nodes.len() - 1
            });
            nodes[target].predecessors.push(index);
        }
    }

    let mut can_settle = vec![false; nodes.len()];
    while let Some(index) = settling.pop() {
        if !std::mem::replace(&mut can_settle[index], true) {
            settling.extend(&nodes[index].predecessors);
        }
    }
    match can_settle.iter().position(|can| !can) {
        Some(stuck) => Err(anyhow!("it can never settle, after{}", way_to(&nodes, stuck))),
        None => Ok(nodes.len()),
    }
}

/// Among ten million states, two share one with a chance of three in a million.
fn fingerprint(world: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    world.hash(&mut hasher);
    hasher.finish()
}

fn way_to<A: Copy + Debug>(nodes: &[Node<A>], mut index: usize) -> String {
    let mut way = String::new();
    while let Some((before, action)) = nodes[index].reached_by {
        (way, index) = (format!("\n  {action:?}{way}"), before);
    }
    way
}

/// Counts up to 3 by ones and twos, and is settled only at 3.
#[derive(Clone, Hash)]
struct Overshooting(u8);

impl World for Overshooting {
    type Action = u8;

    fn actions(&self) -> Vec<u8> {
        if self.0 < 3 { vec![1, 2] } else { Vec::new() }
    }

    fn apply(&mut self, step: u8) -> Result<()> {
        self.0 += step;
        Ok(())
    }

    fn is_settled(&self) -> bool {
        self.0 == 3
    }
}

#[test]
fn a_dead_end_is_reported_with_the_shortest_way_there() {
    assert_eq!(
        explore(Overshooting(0), |_| {}).unwrap_err().to_string(),
        "it can never settle, after\n  2\n  2"
    );
}
