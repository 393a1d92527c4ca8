"""From logs to labels: the model's measured errors, and their noise."""
