import subprocess
import sys

WARMED_UP = """
import dataclasses, stemcore
from stemcore.measure.kernels import cholesky, intensity, normal, vibration
from stemcore.simulate.scene import ALL_FAULTS
from stemcore.workflow.warm_up import is_cold, warm_up

kernels = normal._add_tiles, intensity.draw_columns, vibration._add_columns, cholesky._factor, cholesky._substitute
warm_up("default")
assert not is_cold("default")
print([len(kernel.signatures) for kernel in kernels])
pixels = stemcore.simulate_image(dataclasses.replace(ALL_FAULTS, side=9))[0].pixels
for image in (stemcore.Image(pixels), stemcore.Image(pixels.T[::-1])):
    stemcore.map_crystal(image, stemcore.locate_columns(image))
print([len(kernel.signatures) for kernel in kernels])
"""
DRAWN = """
import sys, zlib, stemcore

image = stemcore.simulate_image(stemcore.Scene(generator="realistic", side=7, sigma=100.0))[0]
windows = stemcore.place_windows(image, stemcore.locate_columns(image))
for preset, model in map(str.split, sys.argv[1:]):
    settings = stemcore.FitSettings(preset=preset, models=model, draws=40, warmup=30)
    print(zlib.crc32(stemcore.fit(windows, settings).draws().copy()))
"""


def printed(script, *arguments):
    return subprocess.check_output([sys.executable, "-c", script, *arguments], text=True).splitlines()


def test_the_warm_up_compiles_what_a_map_needs():
    assert printed(WARMED_UP) == ["[1, 1, 1, 2, 2]"] * 2


def test_draws_do_not_depend_on_which_kernel_was_loaded_first():
    fits = "paper spatial", "paper hierarchical", "default hierarchical"
    assert printed(DRAWN, *fits) == printed(DRAWN, *fits[::-1])[::-1]
