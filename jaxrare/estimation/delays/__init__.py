"""Answers about models whose delays are not exponential."""
