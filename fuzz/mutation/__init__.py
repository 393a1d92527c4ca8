"""The parts of fuzz/mutants.py."""
