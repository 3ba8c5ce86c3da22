"""Holds the code to the layout that docs/architecture.md describes."""
