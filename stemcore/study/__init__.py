"""The simulation study: many synthetic images, each fitted by every model."""
