"""Compiled least-squares fits."""
