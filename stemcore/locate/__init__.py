"""Image -> Columns -> Windows."""
