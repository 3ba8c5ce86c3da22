"""Each kind of breach is found."""

import tempfile
import unittest
from pathlib import Path

from .crates import Crate, forbidden_dependencies
from .modules import rings, upward_imports


class Layout(unittest.TestCase):
    def crate(self, **modules: str) -> Path:
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        for name, code in modules.items():
            (folder / f"{name}.rs").write_text(code)
        return folder / "lib.rs"

    def test_siblings_may_not_import_each_other_even_through_their_parent(self) -> None:
        root = self.crate(lib="mod a; mod b; pub use a::A;", a="use crate::{b::B};", b="fn f(_: super::A) {}")
        self.assertEqual([sorted(set(ring.split(" -> "))) for ring in rings(root)], [["a", "b"]])

    def test_a_parent_and_its_child_may(self) -> None:
        self.assertEqual(rings(self.crate(lib="mod a; use a::A; struct P;", a="use crate::P;")), [])

    def test_a_module_imports_neither_from_its_own_layer_nor_from_above(self) -> None:
        root = self.crate(
            lib="mod a; mod b; mod c; mod d;", a="use crate::{b::B, c::C};", b="", c="", d="use crate::c::C;"
        )
        breaches = upward_imports(root, [["a", "b"], ["c"]])
        self.assertEqual(breaches, ["a must not import b", "d must not import c"])

    def test_a_crate_may_not_reach_through_another_what_it_may_not_use(self) -> None:
        crates = [
            Crate("libs/providers/new", ["libs/sandbox"]),
            Crate("libs/sandbox", ["libs/store"]),
            Crate("libs/store", []),
        ]
        self.assertIn("libs/providers/new must not depend on libs/store", forbidden_dependencies(crates))

    def test_a_new_library_needs_a_rule(self) -> None:
        self.assertEqual(len(forbidden_dependencies([Crate("libs/new", [])])), 1)
