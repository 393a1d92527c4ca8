"""Errors that a user can cure."""


class BundleError(Exception):
    """A bundle is missing, altered or too new, or cannot be compiled here."""
