"""The trial: drive a compiled filter hard on its own model, find why it fails, and try cures."""
