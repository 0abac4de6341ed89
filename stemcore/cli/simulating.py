"""`stemcore simulate`: one synthetic image, or a stack."""

from argparse import Namespace
from dataclasses import replace

from stemcore.cli.options import given_fields
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes, write_files
from stemcore.simulate.generator import simulate_image
from stemcore.simulate.scene import EXAMPLES, Scene
from stemcore.simulate.stacks import simulate_stack
from stemcore.store.images import npy_bytes, tiff_bytes

_ENCODERS = {".tif": tiff_bytes, ".tiff": tiff_bytes, ".npy": npy_bytes}


def simulate(options: Namespace) -> None:
    encode = _ENCODERS.get(options.out.suffix.lower())
    if encode is None:
        raise InputError(f"{options.out.name} could not hold the image exactly; end its name with .tif or .npy.")
    if options.truth and options.truth.resolve() == options.out.resolve():
        raise InputError("--out and --truth name the same file; give two names.")
    scene = replace(EXAMPLES[options.example], **given_fields(options, Scene))
    if options.frames != 1:
        pixels, truth = simulate_stack(scene, options.frames, options.drift, options.seed)
    elif options.drift:
        raise InputError("--drift is that of a stack; give --frames too.")
    else:
        image, truth = simulate_image(scene, seed=options.seed)
        pixels = image.pixels
    files = {options.out: encode(pixels)}
    if options.truth:
        files[options.truth] = csv_bytes(truth.table())
    write_files(files)
    print(
        f"{options.out}: {pixels.shape[-1]} pixels square, {len(truth.site):,} columns, "
        f"true alpha1 {truth.parameters['alpha1']:g}"
    )
