"""Finds modules that import each other in a ring.

A parent and its own children may. Two siblings may not, and a module's imports count with those of its
children. A name that a parent only passes on with `use` counts for the module that defines it.
"""

import re
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Name = tuple[str, ...]

NOT_CODE = re.compile(r'//[^\n]*|r(#+)".*?"\1|"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'', re.DOTALL)
INLINE_MODULE = re.compile(r"^(?:pub\S* )?mod (\w+) \{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
CHILD = re.compile(r"\bmod (\w+);")
USE = re.compile(r"\buse ([^;]+);")
PATH = re.compile(r"(?<![\w:])(?:crate|super)(?:::\w+)+")


class Modules:
    """The modules below one `lib.rs` or `main.rs`, and the paths that each names."""

    def __init__(self, root: Path) -> None:
        self.paths: dict[Name, list[Name]] = {}
        self.imported: dict[Name, dict[str, Name]] = {}
        self.read((), NOT_CODE.sub("", root.read_text()), root.parent)

    def read(self, module: Name, code: str, folder: Path) -> None:
        for name, body in INLINE_MODULE.findall(code):
            self.read((*module, name), body, folder / name)
        code = INLINE_MODULE.sub("", code)
        imports = [it for tree in USE.findall(code) for it in flatten(tree)]
        self.imported[module] = dict(imports)
        inline = [tuple(it.split("::")) for it in PATH.findall(USE.sub("", code))]
        self.paths[module] = [path for _, path in imports] + inline
        for name in CHILD.findall(code):
            file = next(it for it in [folder / f"{name}.rs", folder / name / "mod.rs"] if it.exists())
            self.read((*module, name), NOT_CODE.sub("", file.read_text()), folder / name)

    def resolve(self, module: Name, path: Name) -> Name | None:
        """The module that defines what `path` names there. `None` if that is in another crate."""
        if path[0] not in ("crate", "self", "super") and (*module, path[0]) not in self.paths:
            return None
        for index, part in enumerate(path):
            if part == "crate":
                module = ()
            elif part == "super":
                module = module[:-1]
            elif (*module, part) in self.paths:
                module = (*module, part)
            elif part in self.imported[module]:
                return self.resolve(module, self.imported[module][part] + path[index + 1 :])
            elif part != "self":
                break
        return module


def flatten(tree: str) -> Iterator[tuple[str, Name]]:
    """Each name that a `use` brings in, and its path."""
    prefixes: list[Name] = [()]
    for text, mark in re.findall(r"([^{},]*)([{},]|$)", tree):
        path, _, alias = text.strip().partition(" as ")
        parts = prefixes[-1] + tuple(it for it in path.split("::") if it)
        if mark == "{":
            prefixes.append(parts)
            continue
        if path:
            parts = parts[:-1] if parts[-1] == "self" else parts
            yield alias or parts[-1], parts
        if mark == "}":
            prefixes.pop()


def sibling_imports(root: Path) -> dict[Name, set[Name]]:
    """The siblings that each module imports, itself or through its children."""
    modules = Modules(root)
    imports: dict[Name, set[Name]] = {}
    for module, paths in modules.paths.items():
        for target in filter(None, (modules.resolve(module, path) for path in paths)):
            depth = next((i for i, (a, b) in enumerate(zip(module, target, strict=False)) if a != b), None)
            if depth is not None:
                imports.setdefault(module[: depth + 1], set()).add(target[: depth + 1])
    return imports


def upward_imports(root: Path, layers: list[list[str]]) -> list[str]:
    """A top module may import only from later layers. One that is in none counts as the last."""
    depth: dict[Name, int] = {(name,): index for index, layer in enumerate(layers) for name in layer}
    return sorted(
        f"{module[0]} must not import {target[0]}"
        for module, targets in sibling_imports(root).items()
        for target in targets
        if target in depth and depth[target] <= depth.get(module, len(layers))
    )


def rings(root: Path) -> list[str]:
    imports = sibling_imports(root)
    found = []
    while ring := find_ring(imports):
        found.append(" -> ".join("::".join(module) for module in ring))
        imports[ring[0]].remove(ring[1])
    return found


def find_ring(imports: dict[Name, set[Name]]) -> list[Name]:
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return list(error.args[1])[::-1]
    return []
