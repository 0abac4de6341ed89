"""Many frames of one specimen to one image: follow the drift, straighten each frame's rows, and add them up."""
