"""Users' files and frames, turned into checked numbers and labels."""
