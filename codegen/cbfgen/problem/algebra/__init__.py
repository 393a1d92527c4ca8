"""Expressions: parsing them, evaluating them, and bounding their errors."""
