"""Sharper means, from outputs whose own means are known."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mcdist.analysis.combinations import tables
from mcdist.analysis.combinations.control_means import Knowledge, Known
from mcdist.analysis.combinations.joint_means import Means, Origin
from mcdist.analysis.estimators.base import Estimate
from mcdist.analysis.findings import Finding, listed
from mcdist.arguments import check_level, names_asked
from mcdist.errors import InputError
from mcdist.records.kinds import traits
from mcdist.stats.combinations import Error, norm, refitted, regress

MOST_CONTROLS = 1000

_BATCHES_EACH = 10  # for each coefficient that is fitted along chains
_LONGEST_SLICE = 16  # independent samples; in longer slices the leverage of one is lost
_CHANCE = 1e-5  # of calling a right mean wrong; low, since a skewed control has long tails


def control_variates(
    result: Any,
    var_names: str | Iterable[str] | None,
    controls: Mapping[str, Any],
    *,
    level: float = 0.95,
) -> pd.DataFrame:
    """Means corrected by how far other outputs, whose true means are known, strayed from them.

    The coefficients are the best ones, fitted from the run's own covariances, and the error allows
    for the fit. Controls may be collinear or constant.

    Parameters
    ----------
    result : Result, or chains in any form that `summary` takes
        It need not have kept its draws. Chains are fitted and judged by batch means.
    var_names : str, list of str, or None
        The variables or rows to estimate. None is all but the controls.
    controls : dict
        For each control, a variable or a row, its known mean. That may be

        - a number, or an array of the control's shape;
        - for a sweep, a function of the swept parameters that it names, a DataArray along them,
          or an array with the sweep's axes first;
        - the Result of a cheaper run with another seed, which has a variable of that name or only
          one. Its error is carried into the table;
        - a summary, a row of one, or ``{"mean": ..., "mcse": ...}``, whose error is carried too.

        At most 1,000 columns in all.
    level : float
        The chance that the interval covers the true mean.

    Returns
    -------
    pandas.DataFrame
        As from `summary`, where ``sd`` is that of one corrected draw. ``gain`` is the factor by
        which the variance fell, and ``coef_c`` is the coefficient of the control ``c``.

    Warns
    -----
    MonteCarloWarning
        If a control's mean is too far from its known one for that to be right.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> def sample(rng, n):
    ...     u = rng.random(n)
    ...     return {"x": np.exp(u), "u": u}
    >>> result = mcdist.run(mcdist.IID(sample), 10**5, seed=1)
    >>> row = mcdist.control_variates(result, "x", {"u": 0.5}).loc["x"]
    >>> round(float(row["mean"]), 3), round(float(row.coef_u), 2), round(float(row.gain), -1)
    (1.718, 1.69, 60.0)
    """
    origin, level = Origin(result), check_level(level)
    tables.need_means(origin, "control_variates")
    if not isinstance(controls, Mapping) or not controls:
        raise InputError(
            f"controls must be a dict of names and known means, such as {{'c': 0.5}}, not "
            f"{controls!r}."
        )
    helpers = np.concatenate([origin.find(name)[0] for name in controls])
    if len(helpers) > MOST_CONTROLS:
        raise InputError(f"There are {len(helpers):,} controls, and the most is {MOST_CONTROLS:,}.")
    asked = names_asked(var_names) or tuple(origin.rows)
    targets = pd.unique(np.concatenate([origin.find(name)[0] for name in asked]))
    if not len(targets := targets[~np.isin(targets, helpers)]):
        raise InputError(
            "There is nothing to estimate but the controls themselves. Have the job return the "
            "quantity and its controls as a dict, and name the quantity."
        )
    knowledge = Knowledge(origin, controls)
    columns = np.concatenate([targets, helpers])
    parts = [
        _estimate(origin.means(cell, columns), len(targets), knowledge.at(cell), level)
        for cell in range(len(origin.cells))
    ]
    inherited = tables.problems(origin, [*asked, *controls])
    spent = tables.effort(origin.record)
    for other in knowledge.others.values():
        if traits(other.kind).plain_mean:
            inherited += tables.problems(other, knowledge.used(other))
        if spent:
            share = len(other.cells) / len(origin.cells)
            spent["seconds"] += tables.effort(other.record)["seconds"] * share
    return tables.finish(parts, origin.design, inherited, spent)


def _estimate(means: Means, targets: int, known: Known, level: float) -> Estimate:
    """The first `targets` columns, corrected by the rest."""
    names = np.array(means.origin.all.names, object)[means.columns]
    size = len(names)
    factor, batches = means.factor(_BATCHES_EACH * (size - targets + 2))
    unit = norm(factor)
    usable = unit[targets:] > 0
    # A mean that another run never saw vary is not known exactly, but no better than one hit.
    for places, theirs in known.runs:
        usable[places] &= theirs.varies | (theirs.grain == 0)
    factor = factor / np.where(unit > 0, unit, 1.0)[:, None]
    scale, helpers = unit[targets:][usable], factor[targets:][usable]
    doubt = known.factor()
    misses = means.mean[targets:] - known.mean
    relative = doubt[usable] / scale[:, None]
    fit = regress(
        helpers @ helpers.T + relative @ relative.T,
        factor[:targets] @ helpers.T,
        misses[usable] / scale,
    )
    if fit.rank and batches < fit.rank + 2:
        raise _too_few(means, int(usable.sum()), batches)
    coefficients = np.zeros((targets, size - targets))
    with np.errstate(over="ignore", under="ignore"):
        coefficients[:, usable] = fit.coefficients * unit[:targets, None] / scale
    mean = means.mean[:targets] - coefficients[:, usable] @ misses[usable]

    weights = np.hstack([np.eye(targets), -coefficients])
    error, plain = means.error(weights), means.error(np.eye(size))
    if fit.rank:
        # As for the intercept of a regression: the fit flatters the residuals, and is itself noisy.
        distance = fit.distance if means.independent else fit.rank
        flattery = np.sqrt((batches - 1) / (batches - 1 - fit.rank))
        widening, skew = _widening(batches, fit.rank, distance), error.skew
        parts = _batch_factor(means, factor, unit, batches)
        if parts.shape[1] >= _BATCHES_EACH * fit.rank and parts[targets:][usable].any(axis=1).all():
            ratio, pulled = refitted(
                parts[:targets], parts[targets:][usable], relative, misses[usable] / scale
            )
            if parts.shape[1] < batches:  # a fit to the slices is noisier than the one made
                ratio *= widening / _widening(parts.shape[1], fit.rank, distance)
            widening = np.fmax(widening, ratio)
            skew = np.where(np.abs(pulled) > np.abs(skew), pulled, skew)
        error = error._replace(
            mcse=error.mcse * widening,
            skew=skew,
            sd=error.sd * (flattery if means.independent else 1.0),
            df=error.df * (1 - fit.rank / (batches - 1)),
        )
    error = known.added_to(error, coefficients)
    rounding = tables.ROUNDING * (np.abs(weights) @ np.where(means.varies, np.abs(means.mean), 0))
    error = error._replace(mcse=np.maximum(error.mcse, rounding))
    grain = np.abs(weights * means.grain).max(axis=1)
    with np.errstate(all="ignore"):
        gain = (plain.mcse[:targets] / np.maximum(error.mcse, grain)) ** 2
    extra = {"gain": np.where(means.varies[:targets], gain, 1.0)}
    extra |= {f"coef_{name}": coefficients[:, i] for i, name in enumerate(names[targets:])}
    found = tables.rows(list(names[:targets]), mean, error, grain, level, **extra)

    findings = [*found.findings, *_on_controls(means, names, plain, known, norm(doubt), usable)]
    if fit.rank < usable.sum():
        findings.append(_collinear(names[targets:][usable], fit.rank, fit.conflict > 1))
    return Estimate(found.table, findings)


def _widening(batches: float, rank: int, distance: float) -> float:
    """What fitting does to the error, if the residuals are alike wherever the controls lie."""
    return float(np.sqrt((batches - 1 + distance) / (batches - 1 - rank)))


def _batch_factor(means: Means, factor: np.ndarray, unit: np.ndarray, batches: float) -> np.ndarray:
    """`factor` with a column for each batch, if it lacks that. There are none if all are long."""
    if not means.exact:
        return factor
    if batches > _LONGEST_SLICE * len(means.gaps.shares):
        return factor[:, :0]
    return means.gaps.factor(0) / np.where(unit > 0, unit, 1.0)[:, None]


def _too_few(means: Means, controls: int, batches: float) -> InputError:
    cure = "Run longer, or use fewer controls."
    if batches < means.count:
        cure = (
            "Only batch means are known, for chains or for over 64 columns of outputs. Keep the "
            "draws, lower batch_size, run longer, or return fewer outputs."
        )
    what = "samples" if batches == means.count else "batches"
    return InputError(f"{batches:,.0f} {what} are too few to fit {controls:,} control(s). {cure}")


def _on_controls(
    means: Means,
    names: np.ndarray,
    plain: Error,
    known: Known,
    doubt: np.ndarray,
    usable: np.ndarray,
) -> Iterator[Finding]:
    """Controls that were of no use, and known means that the run contradicts."""
    first = len(names) - len(usable)
    for j, i in enumerate(range(first, len(names))):
        mean, wanted = means.mean[i], known.mean[j]
        noise = np.hypot(plain.mcse[i], doubt[j]) + 64 * tables.ROUNDING * abs(mean)
        limit = -special.stdtrit(plain.df[i], _CHANCE / 2 / len(usable))
        limit *= 1 + 2 * np.nan_to_num(abs(plain.skew[i]))
        if not usable[j]:
            why = (
                "constant, here or in the run that gave its mean"
                if means.finite[i]
                else "not finite"
            )
            yield Finding("unused_control", names[i], f"It is {why}, so it is left out.", note=True)
        elif abs(mean - wanted) > limit * noise:
            yield Finding(
                "wrong_control",
                names[i],
                f"Its mean is {mean:.6g} ± {noise:.2g}, but was said to be {wanted:.6g}. If that "
                "is wrong, so are the corrected estimates. Check the known mean and the model.",
            )


def _collinear(names: np.ndarray, rank: int, conflict: bool) -> Finding:
    message = f"The controls ({listed(names)}) are collinear, and do the work of {rank}."
    if not conflict:
        return Finding("collinear_controls", None, message, note=True)
    message += " Their known means do not obey the same relation, so one of them is wrong."
    return Finding("wrong_control", None, message)
