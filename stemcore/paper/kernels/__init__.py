"""The compiled samplers. `docs/sampler.md` describes the updates; `records` holds what they share."""
