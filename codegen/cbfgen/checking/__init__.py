"""The Python reference filter, and the checks of a bundle against it."""
