"""From a model to a C bundle."""
