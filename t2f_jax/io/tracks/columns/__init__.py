"""Which column of a log holds which quantity, and in what unit."""
