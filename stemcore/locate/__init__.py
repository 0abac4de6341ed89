"""Image -> Columns."""
