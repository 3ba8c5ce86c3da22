"""Doubles of E2B and Modal, for tests. They are held to the vendors' own descriptions, not to our client."""
