"""Users' files and frames, turned into checked numbers and labels."""

from bayes_sae.tables.reading import read_table

__all__ = ["read_table"]
