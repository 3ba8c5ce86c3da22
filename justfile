# Run these with ./dev, which installs `just` itself.

set positional-arguments
set shell := ["bash", "-euo", "pipefail", "-c"]

target := env_var_or_default("CARGO_TARGET_DIR", "target")

[private]
default:
    @just --list --unsorted

# Build and run the whole stack; arguments go to `holdfast up`
up *args: build
    @exec "{{ target }}/debug/holdfast" up "$@"

# Run the tests: all but the long ones, one area such as `sessions`, or `long`; other arguments go to nextest
test *args: build
    @scripts/test "$@"

# Run a fault campaign against real processes for 30 minutes; `--help` has the options
soak *args: build
    @scripts/install tests
    @scripts/install-nats
    @exec "{{ target }}/debug/soak" "$@"

# Take out one safeguard at a time, and see each caught
mutants *names: build
    @scripts/install tests
    @scripts/mutants "$@"

# Check formatting, and run the linters
lint:
    @scripts/install linters
    cargo fmt --all --check
    cargo clippy --locked --workspace --all-targets -- -D warnings
    scripts/prepare-queries --check
    shellcheck dev .ci/run scripts/* deploy/secrets deploy/compose/manage
    scripts/lint-js
    scripts/lint-python
    cd tests && python3 -B -m unittest --quiet layout.test_layout && python3 -B -m layout

# Run every benchmark, or one, on a release build
bench *name:
    @scripts/install servers tests agents
    @scripts/install-containers
    @scripts/install-opencode
    @scripts/install-mentra
    @scripts/install-peers
    cargo build --locked --release --workspace
    scripts/isolated "{{ target }}/release/bench" "$@"

# Watch OpenCode fall asleep and wake with its conversation
demo: build
    @scripts/install tests agents
    @scripts/install-opencode
    @[[ $EUID -ne 0 ]] || scripts/install-containers || true
    @scripts/isolated "{{ target }}/debug/demo"

# Write proto-schemas/, NATS's permissions and the generated pages from the types
schemas:
    WRITE_SCHEMAS=1 cargo test --workspace --test schemas
    WRITE_SCHEMAS=1 cargo test --workspace --lib the_manual_has

[private]
build:
    @scripts/install servers
    cargo build --locked --workspace
