//! A template's `network`.

use holdfast_machines::egress::{NONE, PUBLIC, Target};
use serde::{Deserialize, Deserializer, de::Error};
use toml::Value;

use crate::Show;

const MAX_TARGETS: usize = 256;

/// Where its sandboxes may connect to, besides the gateway.
#[derive(Clone, Debug, Default)]
pub struct Network {
    pub public: bool,
    pub listed: Vec<Target>,
}

impl Network {
    pub fn words(&self) -> Vec<String> {
        let listed = self.listed.iter().map(Target::to_string);
        let words = Vec::from_iter(self.public.then(|| PUBLIC.to_owned()).into_iter().chain(listed));
        if words.is_empty() { vec![NONE.into()] } else { words }
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let words = match Value::deserialize(from)? {
            Value::String(word) if word == NONE || word == PUBLIC => Some(vec![word]),
            list => Vec::<String>::deserialize(list).ok().filter(|words| words.len() <= MAX_TARGETS),
        };
        let wrong = || {
            Error::custom(format!(r#"must be "{NONE}", "{PUBLIC}" or a list of at most {MAX_TARGETS} hosts"#))
        };
        let mut network = Self::default();
        for word in words.ok_or_else(wrong)? {
            match word.as_str() {
                NONE => {}
                PUBLIC => network.public = true,
                target => network.listed.push(target.parse().map_err(Error::custom)?),
            }
        }
        Ok(network)
    }
}

impl Show for Network {
    fn show(&self) -> Option<Value> {
        self.words().show()
    }
}
