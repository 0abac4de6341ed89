"""Speed and accuracy, measured. `python -m benchmarks` runs everything; `docs/speed.md` holds the figures."""
