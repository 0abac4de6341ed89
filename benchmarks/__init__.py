"""Speed and accuracy, measured. `python -m benchmarks` runs everything; `docs/validation.md` holds the figures."""
