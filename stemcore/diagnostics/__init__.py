"""Summaries of draws, and checks of the model against the image."""
