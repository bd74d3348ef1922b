"""Dynamic fault trees in the Galileo format."""

from jaxrare.formats.galileo.reader import outline_galileo, read_galileo

__all__ = ["outline_galileo", "read_galileo"]
