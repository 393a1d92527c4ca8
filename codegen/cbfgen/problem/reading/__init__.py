"""The tables of a problem file, from text to checked values."""
