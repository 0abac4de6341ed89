"""Windows -> Posterior."""
