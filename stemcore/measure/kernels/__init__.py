"""The compiled parts of the whole-frame fit."""
