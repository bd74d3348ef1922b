"""Approximations of the answer from each state, which steer paths and check estimates."""
