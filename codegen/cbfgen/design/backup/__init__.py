"""Derives the backup controller, and how far and how finely the step rolls it forward."""
