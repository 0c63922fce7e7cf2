"""Means, quantiles and shares of the variance from scrambled Sobol points, with their errors.

The draws are dealt in turn from `SCRAMBLES` independently scrambled sequences, so any first part of them is a
design too. Each sequence gives an unbiased estimate, and their spread gives a standard error (Owen 1995). An
error is five of those. The spread alone can mislead in two ways, which are allowed for apart.

- All sequences may put equally many points on each side of a jump. So one draw more or less across the widest
  gap between nearby values counts as a further standard error.
- No draw may fall in a tail that carries weight. So each parameter is also probed far out in its tails, with
  the others at their medians. What a probe finds beyond the range of the draws counts with the whole
  probability of the tail out to the probe before it. Where all draws agree, probes at some corners give
  the gap.

The solver's errors are added in full, since they may all have one sign. Values and errors have a row for each
draw and a column for each number. NaN is a value that is not known, and so could be any.
"""

from __future__ import annotations

import math

import numpy as np

from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.support.arrays import Floats

SCRAMBLES = 8

_STANDARD_ERRORS = 5.0
_DEPTHS, _DECADE = 4, 10.0
_DIVERGING = 0.9
_CLEAR = 3.0
_NEIGHBOURS = 5  # in a long tail, the last gap alone is often narrow by chance
_CORNERS = 16
_RANK_RISK = 2.5e-3


def sobol_points(count: int, dimensions: int, seed: int) -> Floats:
    """In the open unit cube."""
    from scipy.stats import qmc

    power = (-(-count // SCRAMBLES) - 1).bit_length()
    streams = np.random.default_rng(seed).spawn(SCRAMBLES)
    sequences = [qmc.Sobol(dimensions, seed=stream).random_base2(power) for stream in streams]
    return np.stack(sequences, axis=1).reshape(-1, dimensions)[:count] + 2.0**-31


def tail_probes(count: int, dimensions: int) -> Floats:
    """The centre of the unit cube, some corners, and for each end of each axis some points ever nearer it."""
    tails = _tails(count)
    points = np.full((dimensions, 2, _DEPTHS, dimensions), 0.5)
    for axis in range(dimensions):
        points[axis, :, :, axis] = tails, 1 - tails
    # A Walsh function for each axis, so that any two of the first fifteen meet in all four ways.
    walsh = np.array([1, 2, 4, 8, 15, 7, 11, 13, 14, 3, 5, 6, 9, 10, 12])
    high = np.bitwise_count(np.arange(_CORNERS)[:, None] & np.resize(walsh, dimensions)) % 2
    corners = np.where(high, 1 - tails[0], tails[0])
    return np.vstack([np.full(dimensions, 0.5), corners, points.reshape(-1, dimensions)])


def _tails(count: int) -> Floats:
    return _DECADE ** -np.arange(_DEPTHS) / count


@np.errstate(all="ignore")
def beyond_the_draws(values: Floats, probed: Floats, count: int) -> Floats:
    """What each axis's tails may add to the mean. `probed` has the values at `tail_probes(count, ...)`."""
    centre, rays = probed[0], probed[1 + _CORNERS :].reshape(-1, _DEPTHS, values.shape[1])
    excess = np.fmax(0.0, np.fmax(rays - np.fmax.reduce(values), np.fmin.reduce(values) - rays))
    terms = excess * _DECADE * _tails(count)[:, None]
    # Past the last probe the terms are taken to be a geometric series. One step alone is a jump, not growth.
    distance = np.abs(rays - centre)
    ratio = np.nan_to_num(distance[:, -2:] / distance[:, -3:-1], posinf=0.0).min(axis=1) / _DECADE
    rest = np.where(terms[:, -1] > 0, terms[:, -1] / np.where(ratio < _DIVERGING, 1 - ratio, 0.0), 0.0)
    alike = np.fmax.reduce(values) == np.fmin.reduce(values)
    gap = np.fmax.reduce(np.abs(probed[: 1 + _CORNERS] - values[0]), initial=0.0)
    by_axis = (terms[:, :-1].sum(axis=1) + rest).reshape(-1, 2, len(centre)).sum(axis=1)
    return by_axis + np.where(alike, _STANDARD_ERRORS * gap / count / len(by_axis), 0.0)


def _widest_gap(values: Floats, apart: int = 1) -> Floats:
    ordered = np.sort(values, axis=0)
    return (ordered[apart:] - ordered[:-apart]).max(axis=0)


def _by_scramble(values: Floats) -> Floats:
    return np.array([values[first::SCRAMBLES].mean(axis=0) for first in range(SCRAMBLES)])


def _sampling_error(values: Floats, gap: Floats | float) -> Floats:
    spread = _by_scramble(values).std(axis=0, ddof=1) / math.sqrt(SCRAMBLES)
    return _STANDARD_ERRORS * np.hypot(spread, gap / len(values))


@np.errstate(all="ignore")
def mean_of(draws: Estimate, tails: Floats) -> Estimate:
    """`tails` is from `beyond_the_draws`. Where some values are unknown, it is that of the others ± inf."""
    values, errors = draws
    known = ~np.isnan(values)
    mean = np.where(known, values, 0.0).sum(axis=0) / known.sum(axis=0)
    mean = np.clip(mean, np.fmin.reduce(values), np.fmax.reduce(values))
    gap = _widest_gap(values, _NEIGHBOURS)
    rounding = np.where(gap > 0, len(values) * EPSILON * np.abs(values).mean(axis=0), 0.0)
    error = _sampling_error(values - mean, gap) + tails.sum(axis=0) + errors.mean(axis=0) + rounding
    surely_infinite = np.isinf(mean) & (np.isinf(values) & (errors < np.inf)).any(axis=0)
    return Estimate(mean, np.where(surely_infinite, 0.0, np.where(np.isnan(error), np.inf, error)))


@np.errstate(all="ignore")
def quantiles_of(draws: Estimate, probabilities: Floats) -> Estimate:
    """A row for each probability p: the least value that a share p of the draws does not exceed.

    The error of the share of draws below it gives the ranks between which it lies (Woodruff 1952). They are
    no further apart than independent draws would need. That holds at an atom and across a gap as well.
    """
    from scipy.special import bdtr

    (values, errors), count = draws, len(draws.value)
    known = np.count_nonzero(~np.isnan(values), axis=0)
    ordered, columns = np.sort(values, axis=0), np.arange(values.shape[1])
    # Row k is the k-th smallest, so rows 0 and count + 1 are past the draws.
    lows, highs = (
        np.pad(np.sort(np.where(np.isnan(ends), far, ends), axis=0), ((1, 1), (0, 0)), constant_values=far)
        for ends, far in ((values - errors, -np.inf), (values + errors, np.inf))
    )
    found = np.empty((2, len(probabilities), len(columns)))
    for at, p in enumerate(probabilities.tolist()):
        value = ordered[np.maximum(np.ceil(p * known - 1e-9).astype(int) - 1, 0), columns]
        doubt = np.maximum(_sampling_error(values < value, 1.0), _sampling_error(values <= value, 1.0))
        at_most = bdtr(np.arange(count + 1), count, p)  # the chance of so many draws below it, or fewer
        least, most = np.count_nonzero(at_most < _RANK_RISK), np.count_nonzero(at_most < 1 - _RANK_RISK) + 1
        low = lows[np.maximum(np.floor((p - doubt) * count), least).astype(int), columns]
        high = highs[np.minimum(np.ceil((p + doubt) * count) + 1, most).astype(int), columns]
        # An error below the spacing of floats leaves no trace in the ends.
        own = errors.min(axis=0, where=values == value, initial=np.inf)
        error = np.maximum(np.where(low == high, 0.0, np.maximum(high - value, value - low)), own)
        found[:, at] = value, np.where(np.isnan(error), np.inf, error)
    return Estimate(*found)


@np.errstate(all="ignore")
def shares_of(points: Floats, draws: Estimate, probed: Floats, count: int) -> Estimate:
    """A row for each axis of the points: Sobol's first-order index, Var E[Y | X] / Var Y.

    It is NaN where the variance is unknown, infinite, or within the solver's errors of 0.
    """
    values, errors = draws
    mean, deviation = values.mean(axis=0), values.std(axis=0)
    scores = (values - mean) / deviation
    # Errors of this relative size turn the vector of values by an angle whose sine bounds a share's change.
    blur = (np.sqrt((errors**2).mean(axis=0)) + len(values) * EPSILON * np.abs(mean)) / deviation
    tails = beyond_the_draws(scores**2, ((probed - mean) / deviation) ** 2, count)
    unseen = 1 / (1 + 1 / tails.sum(axis=0))  # as a part of the whole variance
    common = blur + _widest_gap(scores**2) / len(values)
    found = np.empty((2, points.shape[1], len(mean)))
    for axis, positions in enumerate(points.T):
        share, error = _explained(positions, scores)
        share = np.clip(share, 0.0, 1.0)
        # Its own tails may raise a share, and all of them may dilute it.
        error += common + np.maximum(share * unseen, (1 - share) * tails[axis] / (1 + tails[axis]))
        found[:, axis] = share, np.fmin(error, np.maximum(share, 1 - share))
    if points.shape[1] == 1:
        found[0], found[1] = 1.0, 0.0
    return Estimate(*np.where((blur < 1) & (unseen < 1), found, np.nan))


def _explained(positions: Floats, scores: Floats) -> Estimate:
    """The share of the variance of standardized values that their positions on one axis explain.

    E[Y | X] is taken as constant within bins of X, which halve towards its tails. Its square is estimated by
    products of the means of different sequences, in which the other parameters leave no bias. The standard
    error is the jackknife's, over the sequences. Detail within the bins, such as a step or a sawtooth, shows
    in the differences between neighbours on the axis. Those give a noisier estimate that needs no bins, which
    is taken where it is clearly higher.
    """
    count = len(scores)
    finest = (count // SCRAMBLES).bit_length() - 1  # each sequence has a point in each bin of this size
    ends = 0.5 ** np.arange(1, finest + 1)
    edges = np.unique(np.r_[np.linspace(0, 1, 2 ** (finest // 2 + 1) + 1), ends, 1 - ends])
    bins, widths = np.searchsorted(edges, positions) - 1, np.diff(edges)[:, None]
    cells = np.arange(count) % SCRAMBLES, bins
    means, members = (np.zeros((SCRAMBLES, len(widths), columns)) for columns in (scores.shape[1], 1))
    np.add.at(members, cells, 1.0)
    np.add.at(means, cells, scores / members[cells])
    with_others = (means * (means.sum(axis=0) - means) * widths).sum(axis=1)
    pairs, squares = with_others.sum(axis=0), _by_scramble(scores**2)
    share = pairs / (SCRAMBLES - 1) / squares.sum(axis=0)
    without = (pairs - 2 * with_others) / (SCRAMBLES - 2) / (squares.sum(axis=0) - squares)
    spread = np.hypot(math.sqrt(SCRAMBLES - 1) * without.std(axis=0), 2 / count)

    order = positions.argsort()
    missed = np.maximum(1 - (np.diff(scores[order], axis=0) ** 2).mean(axis=0) / 2 - share, 0.0)
    rest = (scores - means.mean(axis=0)[bins])[order]
    noise = (rest[1:] * rest[:-1]).std(axis=0) / math.sqrt(count)
    clear = missed > _CLEAR * noise
    error = _STANDARD_ERRORS * np.hypot(spread, np.where(clear, noise, 0.0)) + missed
    return Estimate(share + np.where(clear, missed, 0.0), error)
