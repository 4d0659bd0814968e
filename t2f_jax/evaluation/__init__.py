"""Errors and calibration."""
