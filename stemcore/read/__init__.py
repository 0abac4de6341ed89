"""A file to an Image, and a CSV to positions."""
