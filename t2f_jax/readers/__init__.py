"""Readers of users' flow and track files."""
