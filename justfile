# Run these with ./dev, which installs `just` itself.

set positional-arguments
set shell := ["bash", "-euo", "pipefail", "-c"]

target := env("CARGO_TARGET_DIR", "target")

[private]
default:
    @just --list --unsorted

# Build and run the whole stack; arguments go to `holdfast up`
up *args: build
    @exec "{{ target }}/debug/holdfast" up "$@"

# Run every test, or those of one area, such as `sessions`
test area="": build
    #!/usr/bin/env bash
    set -euo pipefail
    if [[ -n $1 && ! -d tests/areas/$1 ]]; then
        echo "There is no area named $1. There are: $(cd tests/areas && echo */ | tr -d /)" >&2
        exit 2
    fi
    scripts/install tests
    cargo test --locked --workspace --no-run
    scripts/isolated cargo test --offline --workspace ${1:+--test areas -- "$1::"}

# Check formatting, and run the linters
lint:
    @scripts/install linters
    cargo fmt --all --check
    cargo clippy --locked --workspace --all-targets -- -D warnings
    shellcheck dev .ci/run scripts/*

# Run every benchmark, or one, on a release build
bench *name:
    @scripts/install servers tests
    cargo build --locked --release --workspace
    scripts/isolated "{{ target }}/release/bench" "$@"

# Write proto-schemas/ from the types
schemas:
    WRITE_SCHEMAS=1 cargo test --workspace --test schemas

[private]
build:
    @scripts/install servers
    cargo build --locked --workspace
