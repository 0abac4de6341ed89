"""Image + Columns -> Measurement: one fit of the whole frame, which learns the microscope as it goes.

To read it in order:

- `whole_frame.measure` is the way in. `response` undoes a gamma, `scan` scales and turns the pixels, `strips` cuts a
  wide frame up, `strip_fit` fits the strips, and `seams` joins them into a `measurement.Measurement`.
- `model` is the image as a function of its parameters: columns, the sites' `shapes`, the columns' `own_shapes`, scan
  rows, `vibration` and background.
- `fit.FrameFit` is the state of one strip's fit. `learning` runs its rounds: a `gauss_newton` step, and then new
  estimates of the `noise` and the priors.
- A step sums the normal `equations` in the compiled `kernels`, and solves them by `elimination`. `mean_cell` and
  `superlattice` allow for what the shapes cannot fit.
- `quality` judges each column by what the fit leaves, `distortion` the scan by the lattice, and `level` how much of the
  background is the columns' tails. `two_detectors` fits a second image, with `ties` to the first.
"""
