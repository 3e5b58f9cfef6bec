"""A model from data."""
