"""Closed loops on a simulated plant: single runs, episodes and comparisons."""
