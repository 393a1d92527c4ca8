"""Barriers and goals, with their derivatives along the nominal model."""
