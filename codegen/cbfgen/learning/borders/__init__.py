"""Borders that the logs show: where the error of the model steps, and where the state jumps."""
