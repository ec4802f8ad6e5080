"""`es.compare`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecosim.basics.errors import ConfigurationError
from ecosim.fitting.result import Fit, is_conditional


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank several fits to the same counts by Akaike's information criterion (AIC).

    Fits that did not use exactly the same counts are refused, because their likelihoods cannot be
    compared.

    Parameters
    ----------
    fits : dict or list of Fit
        The fits by their names. Those in a list are numbered from 0.

    Returns
    -------
    pandas.DataFrame
        One row for each fit, best first. The columns are `method`, the number of `parameters` that
        the AIC counts, `log_likelihood`, `aic`, `delta_aic` (the AIC minus the lowest AIC),
        `weight` (the Akaike weight, proportional to exp(-delta_aic / 2)) and `converged`.

    Examples
    --------
    >>> counts = pd.DataFrame({"year": range(2001, 2009), "n": [10, 20, 38, 61, 85, 95, 101, 99]})
    >>> options = {"method": "one_step", "starts": 1}
    >>> fits = {
    ...     "unlimited": es.fit(es.catalog.malthus(), counts, ["factor"], **options),
    ...     "limited": es.fit(es.catalog.ricker(), counts, {"rate": 1, "capacity": 80}, **options),
    ... }
    >>> es.compare(fits)["weight"].round(2).to_dict()
    {'limited': 1.0, 'unlimited': 0.0}
    """
    named: dict[Any, Any] = (
        dict(fits)
        if isinstance(fits, Mapping)
        else dict(enumerate(fits))
        if isinstance(fits, Sequence)
        else {}
    )
    if not named or not all(isinstance(each, Fit) for each in named.values()):
        raise ConfigurationError('compare takes what es.fit returns, as {"name": fit, ...}.')
    (first, counts), *others = ((name, _used(fit)) for name, fit in named.items())
    for name, own in others:
        if own != counts:
            owner, extra = (first, counts - own) if counts - own else (name, own - counts)
            place, value = next(iter(extra))
            raise ConfigurationError(
                f'The fits "{first}" and "{name}" are to different counts ({counts.total()} and '
                f'{own.total()}), so their AIC cannot be compared. Only "{owner}" uses {value:g} '
                f"at {place}. Methods and scales differ in what they leave out; see left_out."
            )
    kinds = {is_conditional(fit): name for name, fit in named.items()}
    if len(kinds) > 1:
        raise ConfigurationError(
            f'The likelihood of "{kinds[True]}" is conditional on the first counts, and that of '
            f'"{kinds[False]}" is not, so their AIC cannot be compared. Give both the same kind of '
            "start, and estimate the sd of the observations in both or in neither."
        )
    rows = {
        name: {
            "method": fit.method,
            "parameters": np.round(fit.aic / 2 + fit.log_likelihood),
            "log_likelihood": fit.log_likelihood,
            "aic": fit.aic,
            "converged": fit.converged,
        }
        for name, fit in named.items()
    }
    table = (
        pd.DataFrame.from_dict(rows, "index").rename_axis("fit").sort_values("aic", kind="stable")
    )
    table.insert(4, "delta_aic", table["aic"] - table["aic"].min())
    table.insert(
        5, "weight", np.exp(-table["delta_aic"] / 2) / np.exp(-table["delta_aic"] / 2).sum()
    )
    return table.astype({"parameters": "Int64"})


def _used(fit: Fit) -> Counter[tuple[Any, float]]:
    """Each count by its time. A series may be split by site in one fit, and pooled in another."""
    times, used = fit.observed.index.get_level_values(-1), fit.residuals.notna().to_numpy()
    return Counter(
        zip(times[np.nonzero(used)[0]], fit.observed.to_numpy()[used].tolist(), strict=True)
    )
