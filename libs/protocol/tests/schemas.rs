use std::{env, fs, path::Path};

use holdfast_protocol::schemas::{documents, error_codes, nats_users};

#[test]
fn generated_files_match_the_types() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let schemas = documents().into_iter().map(|(name, mut document)| {
        document.sort_all_objects();
        (format!("proto-schemas/{name}"), serde_json::to_string_pretty(&document).unwrap() + "\n")
    });
    for (name, generated) in schemas
        .chain([("deploy/nats/users.conf".into(), nats_users()), ("docs/errors.md".into(), error_codes())])
    {
        if env::var_os("WRITE_SCHEMAS").is_some() {
            fs::write(root.join(&name), &generated).unwrap();
        }
        let committed = fs::read_to_string(root.join(&name)).unwrap_or_default();
        assert!(committed == generated, "{name} is out of date: run `./dev schemas`");
    }
}
