"""Whole-domain estimates of a flow from the readings of any number of vehicles."""
