"""Call a generated safety filter from Python."""
