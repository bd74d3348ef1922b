"""Reaction networks in SBML, as Markov chains on counts of molecules."""

from jaxrare.formats.sbml.reader import outline_sbml, read_sbml

__all__ = ["outline_sbml", "read_sbml"]
