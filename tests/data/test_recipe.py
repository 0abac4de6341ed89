import shlex

from stemcore import FitSettings
from stemcore.cli.parser import make_parser
from stemcore.data.recipe import Recipe


def test_every_value_stays_one_word_of_the_command():
    recipe = Recipe(file="-a b; $(x).tif", example="clean; rm x", signal="--help", columns_file="it's.csv")
    simulate, fit = map(shlex.split, recipe.command(FitSettings()).splitlines())
    assert simulate == ["stemcore", "simulate", "--example", recipe.example, "--out", f"./{recipe.file}"]
    options = make_parser().parse_args(fit[1:])
    assert (options.images, options.signal, options.columns_file) == ([f"./{recipe.file}"], "--help", "it's.csv")
