"""Errors, limits, files, compilation, threads and progress: what every other package stands on."""
