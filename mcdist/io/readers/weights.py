"""A table's column of weights: a chain's repeats if they are whole, and else a weighted sample."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mcdist.errors import InputError, warn
from mcdist.io.readers.columns import Chain, are_whole
from mcdist.io.readers.sampler_columns import key_of, own_names

MOST_REPEATED = 2**28
"""The numbers that a table may grow to when its rows are repeated: 2 GB."""

_LOGS = {"logweight", "logweights", "logwt", "logw", "lnweight", "lnweights", "logwts"}
_PLAIN = {"weight", "weights", "wt", "wts"}
_SELDOM_A_PARAMETER = {"multiplicity", "logwt"}
_NEVER_A_PARAMETER = {"sampleweight", "importanceweight", "posteriorweight"}
# Columns that only samplers with weights write, and those that any sampler may.
_PROOFS = {"minuslogpost", "logvol", "loglkl", "nlive"}
_LIKELIHOODS = {"logl", "loglike", "loglikelihood", "like", "lnlike", "loglkl", "minuslogpost"}
_NESTED = {"logvol", "logz", "logzerr", "nlive", "information", "ncall", "loglbirth"}


@dataclass(frozen=True)
class Weights:
    """The column that holds them. Unless `sure`, it could be a parameter of the model."""

    name: str
    logs: bool
    sure: bool

    @property
    def used(self) -> bool:
        return self.sure or self.logs or key_of(self.name) in _SELDOM_A_PARAMETER


def find_weights(columns: Mapping[str, np.ndarray]) -> Weights | None:
    """The column, if any, that is named as weights are."""
    keys = {name: key_of(name) for name in columns}
    proven = bool(_PROOFS & set(keys.values()))
    # Samplers that record divergences and the like have no weights, unless some were added.
    unweighted = not proven and bool(own_names(list(columns)))
    found = []
    for place, (name, key) in enumerate(keys.items()):
        values = columns[name]
        if key in _NEVER_A_PARAMETER or name == ".log_weight":
            found.append(Weights(name, key in _LOGS, True))
        elif key in _SELDOM_A_PARAMETER and not unweighted:
            beside = proven or not (_LIKELIHOODS | _NESTED).isdisjoint(keys.values())
            sure = beside or (_sums_to_one(_scaled_back(values)) if key in _LOGS else place == 0)
            found.append(Weights(name, key in _LOGS, sure))
        elif key in _LOGS and not unweighted:
            found.append(Weights(name, True, proven or _sums_to_one(_scaled_back(values))))
        elif key in _PLAIN and not unweighted and (proven or not (values < 0).any()):
            leads = place == 0 and [*keys.values(), ""][1] in _LIKELIHOODS
            counts = leads and (are_whole(values) or values.max() == 1)
            found.append(Weights(name, False, proven or counts or _sums_to_one(values)))
        elif key == "w" and not (values < 0).any() and _sums_to_one(values):
            found.append(Weights(name, False, True))
    first = next(iter(columns), None)
    return max(found, key=lambda w: (w.sure, w.sure and w.name == first, w.logs), default=None)


def _scaled_back(logs: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(logs)


def _sums_to_one(values: np.ndarray) -> bool:
    return len(values) > 1 and abs(values.sum() - 1) < 1e-3


def weighed(chains: Sequence[Chain]) -> Sequence[Chain]:
    """The chains, with their rows repeated or with their log weights, if they have weights."""
    first = chains[0]
    if first.declared or any(sorted(chain.names) != sorted(first.names) for chain in chains):
        return chains
    keys = {name: key_of(name) for name in first.names}
    if (found := find_weights(_candidates(chains))) is None:
        if parts := [name for name in keys if key_of(name.split("[")[0]) in _LOGS and "[" in name]:
            warn(f"{first.path}: {parts[0]!r} is part of an array, so it was not used as weights.")
        return chains
    if not found.used:
        warn(
            f"{first.path}: the column {found.name!r} was read as a parameter of the model, so "
            "estimates are unweighted. If it holds the rows' weights, rename it 'sample_weight'."
        )
        return chains
    if not found.sure:
        warn(
            f"{first.path}: the column {found.name!r} was read as the rows' "
            f"{'log ' * found.logs}weights, so estimates are weighted by it. If it is a parameter "
            "of the model, rename it."
        )
    each = [_checked(chain, found) for chain in chains]
    likelihood = next((name for name, key in keys.items() if key in _LIKELIHOODS), None)
    own = [name for name in keys if name == found.name or _same(first, name, found)]
    # Elsewhere logL and logZ may be a star's luminosity and metallicity.
    if {"logvol", "logwt"} & set(keys.values()):
        own += [name for name, key in keys.items() if key in _NESTED or name == likelihood]
    elif likelihood is not None and first.names[:2] == [found.name, likelihood]:
        own.append(likelihood)
    chains = [dataclasses.replace(chain, own=(*chain.own, *own)) for chain in chains]
    if all(weights.min() == weights.max() == each[0][0] for weights in each):
        return chains
    if not found.logs and all(map(are_whole, each)):
        return _repeated(chains, each, found.name)
    with np.errstate(divide="ignore"):
        logs = each if found.logs else [np.log(weights) for weights in each]
    return [
        dataclasses.replace(chain, log_weight=log, shrinkage=_shrinkage(chain, log, likelihood))
        for chain, log in zip(chains, logs, strict=True)
    ]


def _candidates(chains: Sequence[Chain]) -> dict[str, np.ndarray]:
    """Every name of the chains, with the values of those that could be weights."""
    columns = dict.fromkeys(chains[0].names, np.empty(0))
    for name in columns:
        if key_of(name) in _LOGS | _PLAIN | {"w"}:
            alone = chains[0].column(name)  # each file's weights may be normalised alone
            normal = _sums_to_one(alone) or _sums_to_one(_scaled_back(alone))
            columns[name] = alone if normal else np.concatenate([c.column(name) for c in chains])
    return columns


def _same(chain: Chain, name: str, found: Weights) -> bool:
    """Whether a column holds the weights again, with or without logarithms."""
    if key_of(name) not in (_PLAIN if found.logs else _LOGS):
        return False
    plain, log = map(chain.column, (name, found.name) if found.logs else (found.name, name))
    return np.allclose(plain, plain.max() * _scaled_back(log - log.max()), 1e-2, 1e-4 * plain.max())


def _checked(chain: Chain, found: Weights) -> np.ndarray:
    values, nothing = chain.column(found.name), -np.inf if found.logs else 0
    if (bad := ~((values >= nothing) & (values < np.inf))).any():
        raise InputError(
            f"{chain.path}: the weight {found.name!r} of draw {bad.argmax() + 1:,} is "
            f"{values[bad][0]}. Weights must be finite and not negative. Mend or delete the row."
        )
    if values.max() == nothing:
        raise InputError(f"{chain.path}: {found.name!r} gives no row any weight.")
    return values


def _repeated(chains: Sequence[Chain], each: list[np.ndarray], name: str) -> list[Chain]:
    if (longest := max(c.sum() for c in each)) * len(each) * len(chains[0].names) > MOST_REPEATED:
        raise InputError(
            f"{chains[0].path}: the weights {name!r} repeat a chain's rows to {longest:,.0f} "
            f"draws, and at most {MOST_REPEATED:,} numbers are held. Thin the chains, or replace "
            "the column by its logarithm, named 'log_weight', to read a weighted sample."
        )
    out = []
    for chain, counts in zip(chains, each, strict=True):
        values = np.repeat(chain.values, counts.astype(np.int64), axis=0)
        values[:, chain.names.index(name)] = 1  # so that no one applies them twice
        out.append(dataclasses.replace(chain, values=values))
    return out


def _shrinkage(chain: Chain, logs: np.ndarray, likelihood: str | None) -> np.ndarray | None:
    """For nested sampling, by how much each row lowered the log of the prior's volume.

    Its rows are in order of likelihood, and a weight is a likelihood times a share of the volume.
    """
    if likelihood is None or len(logs) < 20:
        return None
    column, steps = chain.column(likelihood), []
    with np.errstate(invalid="ignore"):
        for scale in (1, -1, -0.5):  # log L, as most write it; -log L; MultiNest's -2 log L
            if np.mean(np.diff(scale * column) >= 0) > 0.99:
                step = -np.diff(logs - scale * column, prepend=np.nan)
                # Weights that were written with few digits make single steps rough.
                steps.append(np.where(np.abs(step) < 0.5, step, 0.0))
    return np.abs(min(steps, key=lambda step: np.abs(step).sum())) if steps else None
