"""What is derived from the learned machine: rates, margins and the online step's settings."""
