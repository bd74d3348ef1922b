"""Families of large model with exact answers. `blind` was written without sight of the methods."""
