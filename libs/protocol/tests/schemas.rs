use std::{env, fs, path::Path};

#[test]
fn proto_schemas_match_the_types() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../proto-schemas");
    for (name, document) in holdfast_protocol::schemas::documents() {
        let generated = serde_json::to_string_pretty(&document).unwrap() + "\n";
        if env::var_os("WRITE_SCHEMAS").is_some() {
            fs::write(folder.join(name), &generated).unwrap();
        }
        let committed = fs::read_to_string(folder.join(name)).unwrap_or_default();
        assert!(committed == generated, "proto-schemas/{name} is out of date: run `./dev schemas`");
    }
}
