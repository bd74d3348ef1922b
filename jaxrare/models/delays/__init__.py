"""Delays that are not exponential: their laws, and which moves share a clock."""
