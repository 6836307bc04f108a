"""What an agency releases: one table of estimates, as files for readers."""
