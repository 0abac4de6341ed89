"""Checks of the model against the image, and the verdict."""
