"""Windows -> Posterior, by the sampler of the paper."""
