"""From the readings of real sensors to states that can be learned from."""
