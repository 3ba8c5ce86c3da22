"""Prints each breach of the layout, and fails if there is one."""

import json
import subprocess
import sys
from pathlib import Path

from .crates import Crate, forbidden_dependencies
from .modules import rings, upward_imports

ROOT = Path(__file__).resolve().parents[2]
GATEWAY = "services/ws-gateway/src/lib.rs"
GATEWAY_LAYERS = [
    ["router"],
    ["api", "proxy", "dialects", "console"],
    ["link", "request", "control"],
    ["tenants"],
    ["sessions"],
]


def workspace() -> list[Crate]:
    command = ["cargo", "metadata", "--format-version=1", "--no-deps", "--offline"]
    packages = json.loads(subprocess.check_output(command, cwd=ROOT))["packages"]
    return [
        Crate(
            folder=Path(package["manifest_path"]).parent.relative_to(ROOT).as_posix(),
            dependencies=[
                Path(it["path"]).relative_to(ROOT).as_posix() if "path" in it else it["name"]
                for it in package["dependencies"]
            ],
            roots=[Path(it["src_path"]) for it in package["targets"]],
        )
        for package in packages
    ]


def main() -> int:
    crates = workspace()
    breaches = forbidden_dependencies(crates)
    for root in (root for crate in crates for root in crate.roots):
        breaches += [f"{root.relative_to(ROOT)}: modules import each other: {ring}" for ring in rings(root)]
    breaches += [f"{GATEWAY}: {it}" for it in upward_imports(ROOT / GATEWAY, GATEWAY_LAYERS)]
    for breach in breaches:
        print(breach, file=sys.stderr)
    return 1 if breaches else 0


if __name__ == "__main__":
    sys.exit(main())
