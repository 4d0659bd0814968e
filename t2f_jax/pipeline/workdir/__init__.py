"""The work folder: the keys of its stages, and the files that they leave."""
