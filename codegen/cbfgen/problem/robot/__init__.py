"""A robot from its URDF."""
