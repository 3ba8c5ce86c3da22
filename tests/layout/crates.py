"""Which crate may depend on which. A crate of the workspace is named by its folder."""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

PURE = ["libs/protocol", "libs/machines"]
LEAVES = [*PURE, "libs/settings", "libs/shares", "libs/telemetry", "libs/http"]
STORAGE = [*LEAVES, "libs/store", "libs/bus", "libs/fencing"]

# All that a crate may reach in the workspace, directly or not. The first match counts; a new crate needs one.
MAY_REACH: dict[str, list[str]] = {
    "libs/protocol": [],
    "libs/machines": ["libs/protocol"],
    "libs/shares": PURE,
    "libs/telemetry": [],
    "libs/http": [*PURE, "libs/telemetry"],
    "libs/settings": LEAVES,
    "libs/client": ["libs/protocol"],
    "libs/store": LEAVES,
    "libs/bus": STORAGE,
    "libs/fencing": STORAGE,
    "libs/apps": STORAGE,
    "libs/service": STORAGE,
    "libs/engine": LEAVES,
    "libs/vault": LEAVES,
    "libs/wolf": [*LEAVES, "libs/engine", "libs/vault"],
    "libs/guest/client": [*STORAGE, "libs/service", "libs/vault", "libs/guest/wire"],
    "libs/guest/*": [],
    "libs/agents/*": [*LEAVES, "libs/agents/agent", "libs/guest/wire"],
    "libs/sandbox": [*LEAVES, "libs/guest/wire"],
    "libs/providers/*": [*LEAVES, "libs/sandbox", "libs/engine", "libs/guest/wire", "libs/guest/binary"],
    "libs/sandbox-driver": [
        *STORAGE,
        "libs/service",
        "libs/sandbox",
        "libs/engine",
        "libs/vault",
        "libs/guest/*",
        "libs/providers/*",
    ],
    "services/guest": ["libs/guest/wire"],
    "services/holdfast": ["libs/*", "services/*"],
    "services/*": ["libs/*"],
    "tests*": ["*"],
}

# Libraries that a crate must not use itself.
MUST_NOT_USE: dict[str, list[str]] = {
    "libs/machines": ["tokio*", "futures*", "rand", "sqlx", "reqwest"],
    "services/*": ["sqlx", "redis", "async-nats"],
}


@dataclass
class Crate:
    folder: str
    dependencies: list[str]
    roots: list[Path] = field(default_factory=list)


def forbidden_dependencies(crates: list[Crate]) -> list[str]:
    by_folder = {crate.folder: crate for crate in crates}
    breaches = []
    for crate in crates:
        allowed = rule_for(crate, MAY_REACH)
        if allowed is None:
            breaches.append(f"{crate.folder} has no rule in tests/layout/crates.py")
            continue
        forbidden = [it for it in sorted(reach(crate, by_folder)) if not matches(it, allowed)]
        forbidden += [it for it in crate.dependencies if matches(it, rule_for(crate, MUST_NOT_USE) or [])]
        breaches += [f"{crate.folder} must not depend on {it}" for it in forbidden]
    return breaches


def reach(crate: Crate, by_folder: dict[str, Crate]) -> set[str]:
    found: set[str] = set()
    waiting = [crate]
    while waiting:
        new = {it for it in waiting.pop().dependencies if it in by_folder} - found
        found |= new
        waiting += [by_folder[it] for it in new]
    return found


def rule_for(crate: Crate, rules: dict[str, list[str]]) -> list[str] | None:
    return next((rule for pattern, rule in rules.items() if fnmatchcase(crate.folder, pattern)), None)


def matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)
