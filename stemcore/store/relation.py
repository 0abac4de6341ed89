"""What a saved analysis holds of a user's own question, beside its maps."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from stemcore.data.values import ColumnValues
from stemcore.infer.posterior import Posterior
from stemcore.infer.question import MEANINGS, OWN, QUESTION_MODELS, Question, Sampling
from stemcore.infer.result import Result
from stemcore.infer.settings import FEWEST_DRAWS
from stemcore.infer.variables import variables_once
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.quantities import QUANTITIES, RELEASED
from stemcore.runtime.errors import require_whole
from stemcore.store.arrays import Arrays

_ALWAYS = {"corrected": {"sigma", "r", "rho"}, "spatial": {"sigma", "r", "rho"}, "simple": {"sigma"}}


def pack_relation(relation: Result) -> tuple[dict[str, Any], dict[str, Any]]:
    values, posteriors = relation.values, relation.posteriors
    header = {
        "question": asdict(relation.question),
        "sampling": asdict(Sampling.of(relation.settings)),
        "asked": relation.asked,
        "values_file": values.file if values else None,
        "values_reading": values.reading if values else "",
        "acceptance": {model: posterior.acceptance for model, posterior in posteriors.items()},
    }
    arrays = {f"{model}/{name}": draws for model in posteriors for name, draws in posteriors[model].draws.items()}
    arrays |= {"pairs": posteriors["simple"].regressors}
    arrays |= {"points": values.points, "values": values.values, "sds": values.sds} if values else {}
    return header, {f"relation/{name}": array for name, array in arrays.items()}


def unpack_relation(header: dict[str, Any], read: Arrays, maps: CrystalMaps, version: int) -> Result:
    read, question, sampling = read.under("relation"), Question(**header["question"]), Sampling(**header["sampling"])
    if version < 5:  # the user's headings may since have become names of quantities
        later = QUANTITIES.keys() - set(RELEASED)
        own = {role: OWN + name for role in ("covariate", "hold") if (name := getattr(question, role)) in later}
        question = replace(question, **own)
    require_whole("The number of questions", header["asked"], 1, 10**6)
    values = None
    if header["values_file"] is not None:
        shape = len(points := read("points", None, 2)), len(question.own_names)
        file, reading = str(header["values_file"]), str(header.get("values_reading", ""))
        values = ColumnValues(file, question.own_names, points, read("values", *shape), read("sds", *shape), reading)
    variables, posteriors = variables_once(maps, question, values), {}
    pairs = read("pairs", None, variables.pairs.shape[1])
    for model in QUESTION_MODELS:
        shape = read(f"{model}/slope", sampling.chains, None).shape
        draws = {name: read(f"{model}/{name}", *shape) for name in MEANINGS if read.has(f"{model}/{name}")}
        if (
            shape[1] < FEWEST_DRAWS
            or not _ALWAYS[model] <= draws.keys()
            or not np.isfinite(list(draws.values())).all()
            or not np.isfinite(pairs).all()
        ):
            raise ValueError("draws")
        rates = {str(move): float(rate) for move, rate in header["acceptance"][model].items()}
        posteriors[model] = Posterior(model, draws, "none" if model == "simple" else "sparse", pairs, acceptance=rates)
    return Result.of_maps(maps, question, sampling, posteriors, values, header["asked"])
