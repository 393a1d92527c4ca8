"""The whole fit: it learns from the logs, derives the settings, and says what it found."""
