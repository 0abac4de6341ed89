"""Image + Columns -> Measurement: one fit of the whole frame, which learns the microscope as it goes."""
