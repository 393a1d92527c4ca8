"""A bundle repackaged for other tools."""
