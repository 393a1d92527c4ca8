"""`cbfgen prove`: showing with Frama-C that a bundle's C has no run-time error."""
