"""One module for each format of flow file. The table of them is in io/fields/catalogue.py."""
