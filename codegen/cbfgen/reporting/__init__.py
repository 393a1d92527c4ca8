"""The report: whether to trust a bundle, on its own evidence and on new logs."""
