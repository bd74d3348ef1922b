"""Fault trees in the Open-PSA Model Exchange Format."""

from jaxrare.formats.openpsa.reader import outline_openpsa, read_openpsa

__all__ = ["outline_openpsa", "read_openpsa"]
