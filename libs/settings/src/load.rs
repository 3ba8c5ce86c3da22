//! Reads the file, lays the environment over it, and says where any problem lies.

use std::path::Path;

use toml::{Table, Value};

use super::{Error, Settings};

/// Other systems' names for our keys, each with the unit that it leaves out. The `HOLDFAST_` form wins.
const ALIASES: &[(&str, &str, &str)] = &[
    ("IDLE_SNAPSHOT_DELAY_SECONDS", "sandboxes.idle_after", "s"),
    ("SANDBOX_TIMEOUT_SECONDS", "sandboxes.lifetime", "s"),
    ("APP_WEBHOOK_TIMEOUT_MS", "apps.webhook_timeout", "ms"),
    ("APP_SESSION_TIMEOUT_MS", "apps.connection_timeout", "ms"),
    ("AUTO_RESTART_APPS", "apps.auto_restart", ""),
    ("AUTO_RESTART_DELAY_MS", "apps.restart_delay", "ms"),
    ("MOONLIGHT_WEB_URL", "lobbies.moonlight.default.url", ""),
    ("MOONLIGHT_INTERNAL_PAIRING_PIN", "lobbies.pairing_pin", ""),
];

/// A variable that overrides a key.
struct Override {
    variable: String,
    path: Vec<String>,
    text: String,
    /// It is tried as text first, so that a password of digits stays a password.
    tried_as_toml: bool,
}

impl Settings {
    pub fn load(file: Option<&Path>) -> Result<Self, Error> {
        Self::load_with(file, [])
    }

    /// As if these variables were set too.
    pub fn load_with(
        file: Option<&Path>,
        more: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, Error> {
        let source = file.map(|path| path.display().to_string()).unwrap_or_default();
        let bytes = file.map(std::fs::read).transpose().map_err(|error| Error::new(&source, error))?;
        let variables = std::env::vars_os()
            .filter_map(|(name, text)| Some((name.into_string().ok()?, text.into_string().ok()?)));
        Self::parse(&source, &bytes.unwrap_or_default(), variables.chain(more))
    }

    fn parse(
        source: &str,
        file: &[u8],
        variables: impl Iterator<Item = (String, String)>,
    ) -> Result<Self, Error> {
        let text =
            decode(file).ok_or_else(|| Error::new(source, "this is not Unicode text; save it as UTF-8"))?;
        let mut table: Table = text.parse().map_err(|error: toml::de::Error| {
            // The parser's own report quotes the line, which may hold a secret.
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            let line = before.matches('\n').count();
            let key = text.lines().nth(line).and_then(|line| line.split_once('=')).map(|(key, _)| key.trim());
            let key = key
                .filter(|key| {
                    key.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-.".contains(letter))
                })
                .map(|key| format!(", at {key}"));
            Error::new(format!("{source}, line {}{}", line + 1, key.unwrap_or_default()), error.message())
        })?;

        let mut overrides: Vec<_> = variables.filter_map(Override::new).collect();
        overrides.sort_by_key(|each| each.variable.starts_with("HOLDFAST_"));
        for each in &overrides {
            each.put(&mut table, Value::String(each.text.clone()))?;
        }
        loop {
            let error = match serde_path_to_error::deserialize::<_, Self>(table.clone()) {
                Ok(settings) => return settings.check().map(|()| settings),
                Err(error) => error,
            };
            let (key, problem) = (error.path().to_string(), error.inner().message());
            let within_key =
                |each: &&mut Override| format!("{}.", each.path.join(".")).starts_with(&format!("{key}."));
            let Some(culprit) = overrides.iter_mut().find(within_key) else {
                return Err(Error::new(format!("{key} in {source}"), problem));
            };
            match culprit.text.parse() {
                Ok(typed) if !culprit.tried_as_toml => culprit.put(&mut table, typed)?,
                _ => return Err(Error::new(format!("{key} in {}", culprit.variable), problem)),
            }
            culprit.tried_as_toml = true;
        }
    }
}

impl Override {
    fn new((variable, text): (String, String)) -> Option<Self> {
        if let Some((_, key, unit)) = ALIASES.iter().find(|(alias, ..)| *alias == variable) {
            let path = key.split('.').map(str::to_owned).collect();
            return Some(Self {
                path,
                variable,
                text: format!("{text}{unit}"),
                tried_as_toml: !unit.is_empty(),
            });
        }
        let name = variable.strip_prefix("HOLDFAST_").filter(|name| name.contains("__"))?;
        // What follows a template's `env` is itself the name of a variable, and keeps its case.
        let (keys, inner) =
            name.split_once("__ENV__").map_or((name, None), |(keys, inner)| (keys, Some(inner)));
        let mut path: Vec<_> = keys.split("__").map(str::to_lowercase).collect();
        path.extend(inner.into_iter().flat_map(|inner| ["env".to_owned(), inner.to_owned()]));
        Some(Self { path, variable, text, tried_as_toml: false })
    }

    fn put(&self, mut table: &mut Table, value: Value) -> Result<(), Error> {
        let Some((key, sections)) = self.path.split_last() else { return Ok(()) };
        for section in sections {
            let inner = table.entry(section).or_insert_with(|| Table::new().into()).as_table_mut();
            table =
                inner.ok_or_else(|| Error::new(&self.variable, format!("`{section}` is not a section")))?;
        }
        table.insert(key.clone(), value);
        Ok(())
    }
}

/// UTF-8, or what a byte-order mark says. Windows PowerShell writes UTF-16.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| match rest.as_chunks() {
        (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok(),
        _ => None,
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn parse(file: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Result<Settings, String> {
        let variables = variables.iter().map(|(name, text)| (name.to_string(), text.to_string()));
        Settings::parse("h.toml", file.as_ref(), variables).map_err(|error| error.to_string())
    }

    #[test]
    fn files_saved_on_windows_just_work() {
        let text = "\u{feff}[log]\r\nretention = \"2h\" # café\r\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for file in [text.as_bytes(), &little, &big] {
            assert_eq!(parse(file, &[]).unwrap().log.retention, Some(Duration::from_hours(2)));
        }
    }

    #[test]
    fn variables_win_and_take_the_type_of_their_key() {
        let digits = "1".repeat(32);
        let variables = [
            ("HOLDFAST_LOG__RETENTION", "5m"),
            ("HOLDFAST_GATEWAY__MAX_LINKS", "7"),
            ("HOLDFAST_GATEWAY__ALLOWED_ORIGINS", r#"["https://a.example"]"#),
            ("HOLDFAST_AUTH__SIGNING_KEY", &digits),
            ("HOLDFAST_TOKEN", "not a setting"),
        ];
        let settings = parse("[log]\nretention = \"2h\"\nmax_size = \"2MiB\"", &variables).unwrap();
        assert_eq!((settings.log.retention, settings.log.max_size), (Some(Duration::from_mins(5)), 2 << 20));
        assert_eq!(settings.gateway.max_links.get(), 7);
        assert_eq!(settings.gateway.allowed_origins, ["https://a.example"]);
        assert_eq!(settings.auth.signing_key.unwrap().expose(), digits);
    }

    #[test]
    fn grace_depends_on_the_template_and_the_client_and_other_systems_variables_work() {
        let file =
            "[sandboxes.templates]\nweb.command = ['a']\nquick = { command = ['a'], idle_after = '2s' }";
        let variables = [
            ("IDLE_SNAPSHOT_DELAY_SECONDS", "120"),
            ("HOLDFAST_SANDBOXES__TEMPLATES__WEB__ENV__API_KEY", "k"),
            ("APP_WEBHOOK_TIMEOUT_MS", "1500"),
            ("AUTO_RESTART_APPS", "false"),
        ];
        let settings = parse(file, &variables).unwrap();
        for (template, client, seconds) in
            [("web", "web", 120), ("web", "slack", 30), ("web", "automation", 30), ("quick", "slack", 2)]
        {
            let policy = settings.idle_policy(&template.parse().unwrap(), Some(&client.parse().unwrap()));
            assert_eq!(policy.grace.as_secs(), seconds);
        }
        assert_eq!(settings.sandboxes.templates["web"].env["API_KEY"].expose(), "k");
        assert_eq!((settings.apps.webhook_timeout.as_millis(), settings.apps.auto_restart), (1500, false));

        let both = [("HOLDFAST_SANDBOXES__IDLE_AFTER", "1s"), variables[0]];
        assert_eq!(parse("", &both).unwrap().sandboxes.idle_after.as_secs(), 1);
    }

    #[test]
    fn an_error_names_its_key_its_source_and_its_cause() {
        let files = [
            ("[log]\nretention = 30", "log.retention in h.toml: 30 is not a duration"),
            ("[log]\nretention = \"0s\"", "log.retention in h.toml: \"0s\" is not between"),
            (
                "[log]\nretension = \"1h\"",
                "log.retension in h.toml: unknown field `retension`, expected one of `retention`",
            ),
            (
                "sandboxes.templates.web.provider = 'container'",
                "sandboxes.templates.web.image: the container",
            ),
            (
                "sandboxes.templates.web.methods = ['nap']",
                "sandboxes.templates.web.methods[0] in h.toml: unknown variant",
            ),
            ("[logs]", "logs in h.toml: unknown field"),
            ("[log]\n\nretention = 1h", "h.toml, line 3, at retention: "),
            ("[gateway]\nmax_message_size = \"2MiB\"", "gateway.max_message_size: must be"),
        ];
        for (file, expected) in files {
            let error = parse(file, &[]).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
        let error = parse("", &[("HOLDFAST_GATEWAY__MAX_LINKS", "0")]).unwrap_err();
        assert!(error.contains("gateway.max_links in HOLDFAST_GATEWAY__MAX_LINKS: invalid value"), "{error}");
    }

    #[test]
    fn errors_never_quote_a_secret() {
        for file in [
            "[redis]\nurl = \"redis://:hunter2@x",
            "[redis]\nurl = [\"hunter2\"]",
            "[auth]\nsigning_key = \"hunter2\"",
        ] {
            let error = parse(file, &[]).unwrap_err();
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
