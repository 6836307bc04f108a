"""A plan: the flags of ``compare`` for many indicators, kept in a file, checked and run."""
