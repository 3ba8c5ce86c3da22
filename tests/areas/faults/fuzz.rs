//! Seeded damage to well-formed input.
//!
//! `SEED=N` changes the seed, and `FUZZ_SECONDS=N` keeps each test going for that long.

use std::{
    env,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

const SPLINTERS: [&str; 16] = [
    "\"", "\\", "{", "}", "[", "]", ",", ":", "\0", "\n", "\r\n", "\\ud800", "1e999", "é", "\u{2028}",
    "\\u0000",
];

pub struct Fuzz {
    seed: u64,
    state: u64,
    cases: usize,
    at_least: usize,
    until: Instant,
    /// Printed if the test fails.
    latest: String,
}

impl Fuzz {
    pub fn new(at_least: usize) -> Self {
        let number = |name| env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
        let (seed, time) =
            (number("SEED").unwrap_or(1), Duration::from_secs(number("FUZZ_SECONDS").unwrap_or(0)));
        Self { seed, state: seed, cases: 0, at_least, until: Instant::now() + time, latest: String::new() }
    }

    pub fn goes_on(&mut self) -> bool {
        self.cases += 1;
        self.cases <= self.at_least || Instant::now() < self.until
    }

    /// SplitMix64.
    pub fn below(&mut self, bound: usize) -> usize {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.state ^ self.state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }

    pub fn pick<'a, T>(&mut self, among: &'a [T]) -> &'a T {
        &among[self.below(among.len())]
    }

    /// Mostly still JSON, so that it gets past the first parser and into ours.
    pub fn json(&mut self, sample: &Value) -> String {
        let mut value = sample.clone();
        for _ in 0..=self.below(2) {
            self.damage(&mut value);
        }
        self.latest = value.to_string();
        if self.below(5) == 0 { self.text(&value.to_string()) } else { self.latest.clone() }
    }

    pub fn text(&mut self, sample: &str) -> String {
        let mut text = sample.to_owned();
        for _ in 0..=self.below(2) {
            let start = text.floor_char_boundary(self.below(text.len() + 1));
            let end = text.floor_char_boundary(start + self.below(4));
            match self.below(5) {
                0 => text.truncate(start),
                1 => text.replace_range(start..end, ""),
                2 => text.replace_range(start..end, &text[start..end].repeat(1 << self.below(9))),
                3 => text.replace_range(start..end, &char::from(self.below(256) as u8).to_string()),
                _ => text.replace_range(start..end, self.pick::<&str>(&SPLINTERS)),
            }
        }
        self.latest.clone_from(&text);
        text
    }

    fn damage(&mut self, value: &mut Value) {
        match value {
            Value::Object(fields) if !fields.is_empty() && self.below(12) > 0 => {
                let key = fields.keys().nth(self.below(fields.len())).unwrap().clone();
                if self.below(6) == 0 { drop(fields.remove(&key)) } else { self.damage(&mut fields[&key]) }
            }
            Value::Array(items) if !items.is_empty() && self.below(4) > 0 => {
                let index = self.below(items.len());
                self.damage(&mut items[index]);
            }
            Value::String(text) if self.below(3) > 0 => *text = self.text(text),
            _ => *value = self.oddity(),
        }
    }

    fn oddity(&mut self) -> Value {
        match self.below(8) {
            0 => (0..60 + self.below(10)).fold(json!(1), |inner, _| json!([inner])),
            1 => "界".repeat(self.below(400)).into(),
            2 => vec!["x"; self.below(200)].into(),
            _ => {
                let odd = json!([
                    null,
                    true,
                    0,
                    -1,
                    u64::MAX,
                    i64::MIN,
                    1e308,
                    0.5,
                    "",
                    "\0",
                    "..",
                    "999999999999y",
                    [],
                    {}
                ]);
                self.pick(odd.as_array().unwrap()).clone()
            }
        }
    }
}

impl Drop for Fuzz {
    fn drop(&mut self) {
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        if std::thread::panicking() {
            println!("SEED={} failed at case {}: {:?}", self.seed, self.cases, self.latest);
        } else {
            println!("{} cases in {test}", self.cases - 1);
        }
    }
}
