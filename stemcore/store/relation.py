"""What a saved analysis holds of a user's own question, beside its maps."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from stemcore.data.values import ColumnValues
from stemcore.infer.posterior import Posterior
from stemcore.infer.question import MEANINGS, OFFSET, QUESTION_MODELS, Question, Sampling
from stemcore.infer.result import Result
from stemcore.infer.settings import FEWEST_DRAWS
from stemcore.maps.crystal import CrystalMaps
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import require_whole
from stemcore.store.arrays import Arrays
from stemcore.store.fit import unpack_axis_slopes
from stemcore.store.measurement import Packed

_ALWAYS = {"corrected": {"sigma", "r", "rho"}, "spatial": {"sigma", "r", "rho"}, "simple": {"sigma"}}


def pack_relation(relation: Result) -> Packed:
    values = relation.values
    header = {
        "question": asdict(relation.question),
        "sampling": asdict(Sampling.of(relation.settings)),
        "variant": relation.settings.variant,
        "asked": relation.asked,
        "values_file": values.file if values else None,
        "values_names": values.names if values else (),
        "values_reading": values.reading if values else "",
        "acceptance": {model: posterior.acceptance for model, posterior in relation.posteriors.items()},
    }
    arrays = {"pairs": relation.posteriors["simple"].regressors}
    for model, posterior in relation.posteriors.items():
        arrays |= {f"{model}/{name}": draws for name, draws in posterior.draws.items()}
        if posterior.axis_slopes is not None:
            arrays[f"{model}/axis_slopes"] = posterior.axis_slopes
    if values:
        arrays |= {"points": values.points, "values": values.values, "sds": values.sds}
    return {"relation": header}, {f"relation/{name}": array for name, array in arrays.items()}


def unpack_relation(header: dict[str, Any], read: Arrays, maps: CrystalMaps) -> Result:
    read = read.under("relation")
    question = Question(**header["question"])
    settings = replace(Sampling(**header["sampling"]).as_fit(), variant=str(header["variant"]))
    require_whole("The number of questions", header["asked"], 1, 10**6)
    values = None if header["values_file"] is None else _unpack_values(header, read, question)
    pairs = read("pairs", None, 4 if question.covariate == OFFSET else 2)
    if not np.isfinite(pairs).all():
        raise ValueError("pairs")
    posteriors = {}
    for model in QUESTION_MODELS:
        draws = _unpack_draws(read.under(model), settings.chains, _ALWAYS[model])
        covariance = "none" if model == "simple" else "sparse"
        rates = {str(move): float(rate) for move, rate in header["acceptance"][model].items()}
        axis_slopes = unpack_axis_slopes(read.under(model), *draws["slope"].shape)
        posteriors[model] = Posterior(model, draws, covariance, pairs, acceptance=rates, axis_slopes=axis_slopes)
    return Result(settings, posteriors, maps, question=question, values=values, asked=header["asked"])


def _unpack_values(header: dict[str, Any], read: Arrays, question: Question) -> ColumnValues:
    points = read("points", None, 2)
    names = tuple(map(str, header["values_names"]))
    if not set(question.own_names) <= set(names):
        raise ValueError("values_names")
    values = read("values", len(points), len(names))
    sds = read("sds", len(points), len(names))
    return ColumnValues(str(header["values_file"]), names, points, values, sds, str(header["values_reading"]))


def _unpack_draws(read: Arrays, chains: int, needed: set[str]) -> dict[str, Floats]:
    count = read("slope", chains, None).shape[1]
    draws = {name: read(name, chains, count) for name in MEANINGS if read.has(name)}
    if count < FEWEST_DRAWS or not needed <= draws.keys() or not np.isfinite(list(draws.values())).all():
        raise ValueError("draws")
    return draws
