"""Example problems, installed as package data."""
