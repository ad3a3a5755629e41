"""The tails of t, of F and of the studentized range, with their digits however small they are."""

import numpy as np

_AS_IF_INFINITE = 1e12  # df, from which F and χ² agree to the last digit that is printed
_SMALL_SHARE = 1e-4  # below which a beta variable is formed, though its complement is the quicker
_NODES = 161  # of the trapezoid rule in each of the range's two integrals
_REACH = 9.0  # standard deviations that those span, to either side
_WIDEST = 30.0  # a range beyond which no two pairs of means are both that far apart
_RANGES = 301  # at which the chance of a range is tabulated
_AT_ONCE = 2**13  # contrasts, each with its nodes


def p_of_f(statistic: np.ndarray, numerator_df: np.ndarray | int, df: np.ndarray) -> np.ndarray:
    """Return the upper tail. It is a beta variable's, whose complement must not round to 1."""
    from scipy.special import betainc, betaincc, chdtrc

    squares, above, below = np.broadcast_arrays(numerator_df * statistic, numerator_df, df)
    is_limit = below >= _AS_IF_INFINITE
    is_small = (squares < _SMALL_SHARE * below) & ~is_limit
    is_usual, tail = ~is_limit & ~is_small, np.empty(squares.shape)
    with np.errstate(invalid="ignore"):
        share, complement = squares / (below + squares), below / (below + squares)
    tail[is_limit] = chdtrc(above[is_limit], squares[is_limit])
    tail[is_small] = betaincc(above[is_small] / 2, below[is_small] / 2, share[is_small])
    tail[is_usual] = betainc(below[is_usual] / 2, above[is_usual] / 2, complement[is_usual])
    return tail


def p_of_t(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return both tails."""
    return p_of_f(statistic**2, 1, df)


def critical_t(df: np.ndarray | float, level: float) -> np.ndarray:
    """Return the value that |t| stays under with this chance."""
    from scipy.special import ndtri, stdtrit

    tail, is_normal = (1 - level) / 2, np.asarray(df) >= _AS_IF_INFINITE
    return -np.where(is_normal, ndtri(tail), stdtrit(np.where(is_normal, 1, df), tail))


def p_of_range(statistic: np.ndarray, df: np.ndarray, means: int) -> np.ndarray:
    """Return Tukey's p-value for the t statistic of a difference between two of so many means.

    It is the plain p-value times a factor between 1 and the number of pairs. Given the estimate of
    the standard deviation that factor is a smooth function, which is averaged here.
    """
    from scipy.interpolate import CubicSpline
    from scipy.special import log_ndtr, softmax

    ranges = np.linspace(0, _WIDEST, _RANGES)
    factor = CubicSpline(ranges, _range_over_pair(ranges, means))
    factors = np.full(len(statistic), np.nan)
    for first in range(0, len(statistic), _AT_ONCE):
        own = slice(first, first + _AT_ONCE)
        t, degrees = abs(statistic[own, None]), np.minimum(df[own, None], _AS_IF_INFINITE)
        # The log of the estimate, about where it is likeliest given so large a t. Its left tail is
        # exponential.
        left, right = (
            _REACH / np.sqrt(2 * degrees) + _REACH / degrees,
            _REACH / np.sqrt(2 * degrees),
        )
        log_sd = -np.log1p(t**2 / degrees) / 2 - left + (left + right) * np.linspace(0, 1, _NODES)
        z = t * np.exp(log_sd)
        weights = softmax(degrees * (log_sd - np.expm1(2 * log_sd) / 2) + log_ndtr(-z), 1)
        factors[own] = (weights * factor(np.minimum(z * 2**0.5, _WIDEST))).sum(1)
    return np.minimum(p_of_t(statistic, df) * factors, 1)


def _range_over_pair(ranges: np.ndarray, means: int) -> np.ndarray:
    """Return the chance that standard normals have a range above each of these, over the chance
    that two of them differ by so much."""
    from scipy.special import ndtr

    greatest = ranges[:, None] / 2 + np.linspace(-_REACH, _REACH, _NODES)
    below, far_below = ndtr(greatest), ndtr(greatest - ranges[:, None])
    with np.errstate(divide="ignore"):
        one_is_far = -np.expm1((means - 1) * np.log1p(-far_below / below))
    density = np.exp(-(greatest**2) / 2)
    of_all = means * (density * below ** (means - 1) * one_is_far).sum(1)
    return of_all / (2 * (density * far_below).sum(1))
