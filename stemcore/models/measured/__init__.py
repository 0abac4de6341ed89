"""The models on a whole-frame measurement, as the default preset has them."""
