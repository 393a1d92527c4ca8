"""Learn a model's error from logs, and generate a C safety filter that allows for it."""
