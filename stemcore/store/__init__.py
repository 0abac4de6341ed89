"""Saved analyses, and the other files that results are shared as."""
