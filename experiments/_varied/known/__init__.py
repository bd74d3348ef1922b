"""Varied models, too large to enumerate, whose exact answers are known by another route."""
