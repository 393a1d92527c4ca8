"""A bundle as firmware, emulated or on a board, in closed loop with the simulated plant."""
