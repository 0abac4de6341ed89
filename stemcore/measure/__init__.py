"""Image + Columns -> Measurement: one fit of the whole frame, which learns the microscope as it goes.

To read it in order:

- `whole_frame.measure` is the way in. `scan` scales and turns the pixels, `strips` cuts a wide frame up, `strip_fit`
  fits each strip, and `seams` joins them into a `measurement.Measurement`.
- `model` is the image as a function of its parameters: columns, `shapes`, scan rows, `vibration` and background.
- `fit.FrameFit` is the state of one strip's fit. `learning` runs its rounds: a `gauss_newton` step, and then new
  estimates of the `noise` and the priors.
- A step sums the normal `equations` in the compiled `kernels`, and solves them by `elimination`.
- `quality` and `own_shapes` judge each column by what the fit leaves; `distortion` judges the scan by the lattice.
"""
