"""The result for a matrix of paths, from that of each output.

Outputs that share no parameter are fitted apart, which gives the same estimates as one fit of all.
Their errors count as independent.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbcd._base.arrays import namespace
from jaxbcd._base.control import set_at
from jaxbcd._base.linear import matmul
from jaxbcd._models.model import Model
from jaxbcd._results.result import Result
from jaxbcd._results.status import Status


def joined_paths(start: Model, parts: Sequence[Result], weighs_itself: bool) -> Result:
    """`start` gives the wiring. The status is that of the first output that has not converged."""
    xp, first = namespace(parts), parts[0]
    places = [start._places_of_output(output) for output in range(len(parts))]
    order = np.argsort(np.concatenate(places))

    def stacked(name: str, axis: int = 0) -> Any:
        values = (getattr(part, name) for part in parts)
        return jax.tree.map(lambda *leaves: xp.stack(leaves, axis), *values)

    samples = xp.stack([part._evidence.samples for part in parts])

    def mean(costs: Float[Array, "outputs ..."]) -> Array:
        shares = samples / samples.sum()
        if not weighs_itself:
            return matmul(shares, costs)
        return xp.exp(matmul(shares, xp.log(costs + np.finfo(costs.dtype).tiny)))

    covariance = xp.zeros((len(order), len(order)), first.cost.dtype)
    for own, part in zip(places, parts, strict=True):
        covariance = set_at(covariance, np.ix_(own, own), part._covariance)
    statuses, percents = stacked("_status"), stacked("fit_percent")
    longest = max(len(part._history) for part in parts)
    histories = [xp.pad(p._history, (0, longest - len(p._history)), "edge") for p in parts]
    evidence = first._evidence._replace(
        samples=samples.sum(),
        unknowns=xp.stack([part._evidence.unknowns for part in parts]).sum(),
        depends=xp.stack([part._evidence.depends for part in parts]).any(),
    )
    if evidence.noise_levels is not None:
        levels = xp.concatenate([part._evidence.noise_levels for part in parts])
        evidence = evidence._replace(noise_levels=levels)
    return first._replace(
        model=start._with_params(xp.concatenate([part.model._params for part in parts])[order]),
        cost=mean(stacked("cost")),
        std=xp.concatenate([part.std for part in parts])[order],
        fit_percent=percents.sum() / xp.maximum((percents != 0).sum(), 1).astype(percents.dtype),
        **{name: stacked(name, -1) for name in ("offset", "offset_std", "drift", "drift_std")},
        iterations=stacked("iterations").max(),
        _covariance=covariance,
        _percents=percents,
        _status=statuses[xp.argmax(statuses != Status.CONVERGED.value)],
        _history=mean(xp.stack(histories)),
        _warm_up=None,
        _outliers=stacked("_outliers", 1),
        _evidence=evidence,
        _noise=stacked("_noise"),
        _paths=tuple(parts),
    )
