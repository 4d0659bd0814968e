"""The result tables of the docs. docs/tables.py is the command, and says how to add a table."""
