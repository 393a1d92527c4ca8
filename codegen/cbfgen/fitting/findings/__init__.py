"""What the logs show to be wrong with the problem, the logs or the fit."""
