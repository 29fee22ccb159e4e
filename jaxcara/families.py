"""Response families: subclass `Family` for a distribution of your own."""

from jaxcara.model.families import Family

__all__ = ["Family"]
