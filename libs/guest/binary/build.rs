//! Builds the guest with a second Cargo, since a stable one cannot depend on an executable.

use std::{
    env,
    error::Error,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

const NAME: &str = "holdfast-guest";

fn main() -> Result<(), Box<dyn Error>> {
    let root = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../../..").canonicalize()?;
    for source in ["services/guest", "libs/guest/wire", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", root.join(source).display());
    }
    let (out, target) = (PathBuf::from(env::var("OUT_DIR")?), env::var("TARGET")?);
    // From TARGET_DIR/PROFILE/build/CRATE/out, so that all profiles share one build.
    let shared = out.ancestors().nth(4).unwrap_or(&out).join("guest-build");

    let mut cargo = Command::new(env::var("CARGO")?);
    cargo.current_dir(&root).args(["build", "--locked", "--profile=guest", "--package", NAME]);
    // With a target named, the flags spare the macros, which cannot be static.
    cargo.args(["--target", &target]).arg("--target-dir").arg(&shared);
    cargo.env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+crt-static\x1f-Crelocation-model=static");
    // The first is clippy's, and the second could be the folder that the outer Cargo has locked.
    cargo.env_remove("RUSTC_WORKSPACE_WRAPPER").env("CARGO_BUILD_BUILD_DIR", &shared);
    if !cargo.status()?.success() {
        return Err("the guest did not build; it needs a static libc (libc6-dev, or glibc-static)".into());
    }
    fs::copy(shared.join(target).join("guest").join(NAME), out.join(NAME))?;
    println!("cargo::rustc-env=GUEST_EXECUTABLE={}", out.join(NAME).display());
    Ok(())
}
