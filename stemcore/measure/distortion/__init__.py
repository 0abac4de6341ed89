"""The slow distortion of the scan, which moves columns whole: a function of x plus a function of y.

The pixels cannot show it, so it is judged from how the measured columns depart from a straight lattice.
"""
