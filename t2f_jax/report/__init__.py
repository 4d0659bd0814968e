"""Every figure and sentence: the report of a run, and the pictures of an estimate."""
