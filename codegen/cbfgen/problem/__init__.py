"""The problem: its file, its expressions, and the certificates derived from them."""
