"""A question about a Measurement -> Posterior."""
