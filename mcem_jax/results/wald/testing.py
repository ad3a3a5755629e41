"""Wald tests, as t and F. Arrays have replicates on their first axis."""

from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Columns
from mcem_jax.results.record import Header, Terms

Df: TypeAlias = str | float
_SAME_DF = 1e-3  # as a share; those of a balanced design differ by no more


def check_df(df: Df) -> None:
    if isinstance(df, str):
        checks.one_of("df", df, ("auto", "satterthwaite", "normal"))
    elif isinstance(df, bool) or not isinstance(df, Real) or not df > 0:
        raise ValueError(f'df must be "auto", "satterthwaite", "normal" or above 0, not {df!r}')


class Reference(NamedTuple):
    """Where a test's degrees of freedom come from."""

    most: np.ndarray | float  # all that there is to say of them, without `cov_slopes`
    cov_slopes: np.ndarray | None = None  # see `engine.after.sensitivity`
    drifts: np.ndarray | None = None  # likewise

    def of(self, contrasts: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """(replicates, contrasts), for (replicates, contrasts, elements). Their `values` are given
        if they are tested against 0."""
        most = np.reshape(self.most, (-1, 1)) + np.zeros(contrasts.shape[:2])
        if self.cov_slopes is None:
            return most
        forms = (contrasts[:, None] @ self.cov_slopes * contrasts[:, None]).sum(-1)
        with np.errstate(all="ignore"):
            # Of the log of each standard error. On ν df, its variance is 1 / 2ν.
            rates = np.where(forms[:, 1:] == 0, 0, forms[:, 1:] / (2 * forms[:, :1]))
            variance = (rates**2).sum(1)
            if self.drifts is not None and values is not None:
                # An estimate that grows with its standard error leaves their ratio steadier.
                net = rates - self.drifts @ contrasts.mT / values[:, None]
                variance = np.fmin(variance, (net**2).sum(1))
            return np.minimum(1 / (2 * variance), most)

    @property
    def note(self) -> str:
        if self.drifts is not None and np.any(abs(self.drifts) > 0):
            return "The df are Satterthwaite's, allowing for estimates that grow with the SDs."
        if self.cov_slopes is not None:
            return "The df are Satterthwaite's."
        return (
            "The reference is the normal." if np.isinf(self.most).all() else "The df are as given."
        )


def p_of_t(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    from scipy.special import stdtr

    return 2 * stdtr(df, -abs(statistic))


def t_tests(estimates: np.ndarray, cov: np.ndarray, places: list[int], df: Reference) -> Columns:
    """Of each of these elements, (replicates, places). One that is held fixed has no test."""
    se = np.sqrt(cov[:, places, places])
    contrasts = np.broadcast_to(np.eye(cov.shape[1])[places], (*se.shape, cov.shape[1]))
    degrees = np.where(se > 0, df.of(contrasts, estimates[:, places]), np.nan)
    statistic = estimates[:, places] / np.where(se > 0, se, np.nan)
    columns = {"estimate": estimates[:, places], "se": se, "df": degrees, "statistic": statistic}
    return columns | {"p_value": p_of_t(statistic, degrees)}


def f_test(estimates: np.ndarray, cov: np.ndarray, places: list[int], df: Reference) -> Columns:
    """That all these elements are 0, (replicates, 1). Its df are Fai and Cornelius's, from those
    of the independent contrasts along the axes of the covariance."""
    from scipy.special import chdtrc, fdtrc

    block, size = cov[:, places][:, :, places], len(places)
    is_known = np.isfinite(block).all((1, 2))
    block = np.where(is_known[:, None, None], block, np.eye(size))
    se = np.sqrt(np.diagonal(block, axis1=1, axis2=2))
    correlations = block / se[:, None] / se[..., None]
    is_known &= np.linalg.matrix_rank(correlations, hermitian=True) == size
    z = estimates[:, places] / se
    statistic = np.einsum("ri,rij,rj->r", z, np.linalg.pinv(correlations, hermitian=True), z) / size
    axes = np.linalg.eigh(block)[1].mT
    values = np.einsum("rij,rj->ri", axes, estimates[:, places])
    each = df.of(axes @ np.eye(cov.shape[1])[places], values)
    with np.errstate(all="ignore"):
        # The F with the same mean; at 2 df or fewer there is no mean to match.
        matched = 2 + 1 / (1 / (each - 2)).mean(1)
        degrees = np.where((each <= 2).any(1), 2, matched)
    degrees = np.where(np.isclose(each, each[:, :1], _SAME_DF).all(1), each[:, 0], degrees)
    statistic, degrees = np.where(is_known, (statistic, degrees), np.nan)
    in_the_limit = chdtrc(size, size * statistic)
    p_value = np.where(np.isinf(degrees), in_the_limit, fdtrc(size, degrees, statistic))
    columns = dict.fromkeys(("estimate", "se"), np.nan * statistic)
    columns |= {"numerator_df": np.full(len(z), size), "df": degrees, "statistic": statistic}
    return {name: own[:, None] for name, own in (columns | {"p_value": p_value}).items()}


def of_term(estimates: np.ndarray, cov: np.ndarray, places: list[int], df: Reference) -> Columns:
    return (t_tests if len(places) == 1 else f_test)(estimates, cov, places, df)


def adjusted(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, among those that are not NaN."""
    from scipy.stats import false_discovery_control

    found, is_known = p_values.copy(), ~np.isnan(p_values)
    found[is_known] = false_discovery_control(p_values[is_known])
    return found


def terms_of(header: Header) -> Terms:
    """Without a formula's, each parameter that may be any real numbers is a term."""
    if header.terms:
        return header.terms
    is_real = np.isinf(header.bounds).all(0)
    places = header.split(np.arange(len(is_real))).items()
    return tuple((name, tuple(own.ravel().tolist())) for name, own in places if is_real[own].all())


def tested(term: str, terms: Terms, names: list[str]) -> list[str]:
    """The coefficients of a term, whose variables may come in any order; or one by its name."""
    known = {names[at]: (at,) for _, places in terms for at in places} | dict(terms)

    def variables(name: str) -> frozenset[str]:
        return frozenset("".join(name.split()).split(":"))

    alike = [name for name in known if isinstance(term, str) and variables(name) == variables(term)]
    if term not in alike and len(alike) == 1:
        (term,) = alike
    checks.one_of("term", term, known)
    return [names[at] for at in known[term]]


def places_of(term: str, terms: Terms, header: Header) -> list[int]:
    """Of those `tested`, without any that are held fixed unless all are."""
    names = tested(term, terms, header.elements)
    free = [name for name in names if name not in header.fixed]
    return [header.elements.index(name) for name in free or names[:1]]
