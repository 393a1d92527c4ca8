"""The Gaussian processes: their features, priors, training and posteriors."""
