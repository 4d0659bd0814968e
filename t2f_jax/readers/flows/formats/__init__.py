"""One module for each format of flow file. The table of them is in readers/flows/catalogue.py."""
