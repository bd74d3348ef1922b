"""Answers about a `FaultTree`, from its decision diagram."""
