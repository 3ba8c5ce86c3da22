//! Settings as a file would have them, without their secrets.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    num::{NonZeroU8, NonZeroU32},
    path::PathBuf,
    time::Duration,
};

use toml::Value;
use url::Url;

use super::Secret;

pub trait Show {
    /// `None` for what is not set.
    fn show(&self) -> Option<Value>;

    /// The keys below this one, set or not. A map's own names appear as `NAME`.
    fn keys() -> Vec<String> {
        Vec::new()
    }
}

/// Implements [`Show`] for a struct with these fields.
macro_rules! show_fields {
    ($name:ident { $($key:ident: $type:ty),+ $(,)? }) => {
        impl $crate::Show for $name {
            fn show(&self) -> Option<toml::Value> {
                let fields = [$((stringify!($key), $crate::Show::show(&self.$key))),+];
                let set = fields.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?)));
                Some(toml::Value::Table(set.collect()))
            }

            fn keys() -> Vec<String> {
                [$($crate::show::below::<$type>(stringify!($key))),+].concat()
            }
        }
    };
}
pub(super) use show_fields;

/// Implements [`Show`] for enums whose variants are written in snake case.
macro_rules! show_variants {
    ($($type:ty),+) => {$(
        impl $crate::Show for $type {
            fn show(&self) -> Option<toml::Value> {
                Some($crate::show::snake_case(&format!("{self:?}")).into())
            }
        }
    )+};
}
pub(super) use show_variants;

pub(super) fn below<T: Show>(key: &str) -> Vec<String> {
    match T::keys() {
        keys if keys.is_empty() => vec![key.to_owned()],
        keys => keys.iter().map(|inner| format!("{key}.{inner}")).collect(),
    }
}

pub(super) fn snake_case(name: &str) -> String {
    let split = name.chars().enumerate().flat_map(|(at, letter)| {
        (letter.is_uppercase() && at > 0).then_some('_').into_iter().chain(letter.to_lowercase())
    });
    split.collect()
}

macro_rules! show_as {
    ($($($type:ty),+ => |$it:ident| $value:expr;)+) => {$($(
        impl Show for $type {
            fn show(&self) -> Option<Value> {
                let $it = self;
                Some($value.into())
            }
        }
    )+)+};
}

show_as! {
    bool, f64, u32 => |it| *it;
    u16 => |it| u32::from(*it);
    NonZeroU8, NonZeroU32 => |it| i64::from(it.get());
    u64 => |it| i64::try_from(*it).unwrap_or(i64::MAX);
    String, SocketAddr, ipnet::IpNet, holdfast_protocol::Name, holdfast_protocol::sandbox::SleepMethod, holdfast_protocol::setup::Permission => |it| it.to_string();
    PathBuf => |it| it.display().to_string();
    Duration => |it| humantime::format_duration(*it).to_string();
    Secret => |it| format!("{it:?}");
    // A password or a query may be a secret too.
    Url => |it| if it.password().is_some() || it.query().is_some() { "<secret>" } else { it.as_str() };
}

impl<T: Show> Show for Option<T> {
    fn show(&self) -> Option<Value> {
        self.as_ref()?.show()
    }

    fn keys() -> Vec<String> {
        T::keys()
    }
}

impl<T: Show> Show for Vec<T> {
    fn show(&self) -> Option<Value> {
        Some(Value::Array(self.iter().filter_map(T::show).collect()))
    }
}

impl Show for [u16; 2] {
    fn show(&self) -> Option<Value> {
        self.to_vec().show()
    }
}

impl<T: Show> Show for BTreeMap<String, T> {
    fn show(&self) -> Option<Value> {
        let entries = self.iter().filter_map(|(name, value)| Some((name.clone(), value.show()?)));
        (!self.is_empty()).then(|| Value::Table(entries.collect()))
    }

    fn keys() -> Vec<String> {
        T::keys().iter().map(|inner| format!("NAME.{inner}")).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::{env, fs, path::Path};

    use super::*;
    use crate::Settings;

    #[test]
    fn the_manual_has_every_key_and_the_true_defaults() {
        let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs");
        let shown = Settings::default().show().unwrap();
        let defaults =
            format!("# Every default. Written by `./dev schemas`.\n\n{}", shown.as_table().unwrap());
        if env::var_os("WRITE_SCHEMAS").is_some() {
            fs::write(docs.join("defaults.toml"), &defaults).unwrap();
        }
        assert!(fs::read_to_string(docs.join("defaults.toml")).unwrap() == defaults, "run `./dev schemas`");

        let pages = ["settings.md", "cloud-providers.md", "providers.md"]
            .map(|page| fs::read_to_string(docs.join(page)).unwrap())
            .concat();
        let is_explained = |key: &String| {
            let name = key.rsplit('.').next().unwrap();
            ["`", "."].iter().any(|before| {
                ["`", ".NAME"].iter().any(|after| pages.contains(&format!("{before}{name}{after}")))
            })
        };
        assert_eq!(Vec::from_iter(Settings::keys().into_iter().filter(|key| !is_explained(key))), [""; 0]);
    }
}
