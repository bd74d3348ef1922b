"""Fault trees as Boolean formulas over independent events."""
