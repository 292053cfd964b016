"""Saved fits."""

from .archive import VERSION, load, save

__all__ = ["VERSION", "load", "save"]
