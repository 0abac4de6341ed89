"""The parts joined for a user: sampling, the pipeline, and Analysis."""
