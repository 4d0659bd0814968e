"""One module for each stage, and their order."""
