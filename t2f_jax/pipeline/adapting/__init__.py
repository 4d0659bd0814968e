"""Adapting a work folder to a changed flow: the steps, each of which is kept so that a killed run continues."""
