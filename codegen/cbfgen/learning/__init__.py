"""From runs to a model: labels, training, beta, and the exact and compact posteriors."""
