"""Compiled parts of the density."""
