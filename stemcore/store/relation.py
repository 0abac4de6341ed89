"""What a saved analysis holds of a user's own question, beside its maps."""

from dataclasses import asdict
from typing import Any

import numpy as np

from stemcore.data.values import ColumnValues
from stemcore.maps.crystal import CrystalMaps
from stemcore.models.posterior import Posterior
from stemcore.models.relation.fit import parameter_names
from stemcore.models.relation.question import RELATION_MODELS, Question, Sampling
from stemcore.models.relation.result import RelationResult, variables_once
from stemcore.models.settings import FEWEST_DRAWS
from stemcore.runtime.errors import require_whole
from stemcore.store.arrays import Arrays


def pack_relation(relation: RelationResult) -> tuple[dict[str, Any], dict[str, Any]]:
    values, posteriors = relation.values, relation.posteriors
    header = {
        "question": asdict(relation.question),
        "sampling": asdict(relation.sampling),
        "asked": relation.asked,
        "values_file": values.file if values else None,
        "acceptance": {model: posterior.acceptance for model, posterior in posteriors.items()},
    }
    arrays = {f"{model}/{name}": draws for model in posteriors for name, draws in posteriors[model].draws.items()}
    arrays |= {"pairs": posteriors["simple"].regressors}
    arrays |= {"points": values.points, "values": values.values, "sds": values.sds} if values else {}
    return header, {f"relation/{name}": array for name, array in arrays.items()}


def unpack_relation(header: dict[str, Any], read: Arrays, maps: CrystalMaps) -> RelationResult:
    read, question, sampling = read.under("relation"), Question(**header["question"]), Sampling(**header["sampling"])
    require_whole("The number of questions", header["asked"], 1, 10**6)
    values = None
    if header["values_file"] is not None:
        shape = len(points := read("points", None, 2)), len(question.own_names)
        values = ColumnValues(
            str(header["values_file"]), question.own_names, points, read("values", *shape), read("sds", *shape)
        )
    variables, posteriors = variables_once(maps, question, values), {}
    pairs = read("pairs", None, variables.pairs.shape[1])
    for model in RELATION_MODELS:
        shape = read(f"{model}/slope", sampling.chains, None).shape
        draws = {name: read(f"{model}/{name}", *shape) for name in parameter_names(model, variables)}
        if shape[1] < FEWEST_DRAWS or not np.isfinite(list(draws.values())).all() or not np.isfinite(pairs).all():
            raise ValueError("draws")
        rates = {str(move): float(rate) for move, rate in header["acceptance"][model].items()}
        posteriors[model] = Posterior(model, draws, "none" if model == "simple" else "sparse", pairs, acceptance=rates)
    return RelationResult(maps, question, sampling, posteriors, values, header["asked"])
