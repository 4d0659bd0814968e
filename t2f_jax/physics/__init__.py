"""Derivatives, governing equations and derived quantities: arrays in, arrays out."""
