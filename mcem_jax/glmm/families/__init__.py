"""The distributions of a response given its linear predictor."""

from mcem_jax import checks
from mcem_jax.glmm.families import categories, continuous, counts
from mcem_jax.glmm.families.base import Family, Response
from mcem_jax.glmm.families.categories import Binomial, Ordinal
from mcem_jax.glmm.families.continuous import Censorable, Gaussian

__all__ = ["Binomial", "Censorable", "Family", "Gaussian", "Ordinal", "Response", "family"]

_FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for module in (continuous, categories, counts)
    for kind in vars(module).values()
    if isinstance(kind, type) and issubclass(kind, Family) and "name" in vars(kind)
}
_SYNONYMS = {
    "normal": "gaussian",
    "bernoulli": "binomial",
    "cumulative": "ordinal",
    **dict.fromkeys(("negbin", "nbinom", "nbinom2", "negativebinomial"), "negative_binomial"),
    "nbinom1": "negative_binomial_1",
    "truncated_nbinom2": "truncated_negative_binomial",
    "beta_family": "beta",
    "betabinomial": "beta_binomial",
    "t_family": "student_t",
}


def family(name: str, link: str | None) -> Family:
    key = str(name).lower().replace("-", "_").replace(" ", "_").replace(".", "_")
    key = _SYNONYMS.get(key, key)
    checks.one_of("family", key, _FAMILIES)
    kind = _FAMILIES[key]
    if link is not None and link not in kind.links:
        raise ValueError(
            f'family "{key}" has no link {link!r}; its links are {", ".join(kind.links)}'
        )
    return kind(link or kind.links[0])
