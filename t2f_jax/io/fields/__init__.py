"""From a user's flow files to a record: a module for each format, then one normaliser."""
