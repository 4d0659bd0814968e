"""The work folder: its stages, their keys, and the files that they leave."""
