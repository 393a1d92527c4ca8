"""Jinja templates, installed as package data."""
