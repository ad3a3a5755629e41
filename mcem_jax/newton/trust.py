"""The trust region: judging the point that a step reached."""

from typing import NamedTuple

from mcem_jax.arrays import Array, namespace
from mcem_jax.fusion import stored
from mcem_jax.kernels.small import dot, form
from mcem_jax.newton.pooling import Pool
from mcem_jax.parts.sample import Sample

# A step is refused if the log-likelihood fell by over so many Monte Carlo SDs, plus a slack. The
# slack grows with each refusal in a row, in case the point to beat was overrated.
_NOISE_SDS, _SLACK, _SLACK_GROWTH = 4.0, 0.002, 4.0
_FORGIVING = 20  # refusals, after which the slack allows any loss
_ROUNDING = 1e-7  # of a log-likelihood in float32
_POOR = 0.25  # a step that gains under this share of its promise shrinks the region
_GROW, _SHRINK, _RETREAT = 3.0, 0.5, 0.3  # the next radius in steps: after good, poor, refused
_RUINOUS, _RUINOUS_RETREAT = 1e3, 0.05  # a loss of so many promises, and the radius after it
_LAPLACE_LOSS = 10.0  # a loss of so many promises is real even by the Laplace approximation


class Trust(NamedTuple):
    radius: Array
    length: Array  # of the step under trial
    refusals: Array  # in a row

    def after(self, accepted: Array, radius: Array, length: Array) -> "Trust":
        """Once its step has been judged, and the next one planned."""
        return Trust(radius, length, namespace(radius).where(accepted, 0, self.refusals + 1))

    def forgiving(self, may_lose: Array) -> "Trust":
        """Return it for a step that may have to be taken though the likelihood falls."""
        refusals = namespace(may_lose).where(may_lose, _FORGIVING, self.refusals)
        return self._replace(refusals=refusals)


def judge(sample: Sample, old: Pool, new: Pool, trust: Trust) -> tuple[Array, Array]:
    """Whether the step to `new` ascended, as far as noise can tell, and the next radius."""
    xp, moved = namespace(new.theta), new.theta - old.theta
    # The first sample of draws has no value to be compared with.
    first = (old.draws == 0) | (old.is_quadrature & ~new.is_quadrature)
    promised = dot(old.moments.score, moved) - form(old.moments.information, moved) / 2
    gain, variance = _gain(sample, old, new, promised)
    slack = _SLACK * _SLACK_GROWTH**trust.refusals + _NOISE_SDS * xp.sqrt(variance)
    accepted = stored(new.finite & (first | (gain > -slack)))
    poor = (gain < _POOR * promised - slack) & ~first
    kept = xp.where(poor, _SHRINK * trust.length, xp.maximum(trust.radius, _GROW * trust.length))
    bearable = new.finite & (gain > -_RUINOUS * (xp.abs(promised) + 1))
    cut = trust.length * xp.where(bearable, _RETREAT, _RUINOUS_RETREAT)
    return accepted, stored(xp.where(accepted, kept, cut))


def _gain(sample: Sample, old: Pool, new: Pool, promised: Array) -> tuple[Array, Array]:
    """The change in log-likelihood, and its Monte Carlo variance."""
    xp, before, now, moved = namespace(new.theta), old.moments, new.moments, new.theta - old.theta
    if sample.sampler.normalised:
        variance = now.loglik_variance + before.loglik_variance + (_ROUNDING * before.loglik) ** 2
        return now.loglik - before.loglik, variance
    # The trapezoid rule on the two scores; the Laplace value catches a step far too long. Its own
    # maximum lies more standard errors from the true one the larger the problem.
    rough, bias = new.laplace - old.laplace, xp.sqrt(xp.abs(promised) * sample.problem.work)
    ruinous = rough < -_LAPLACE_LOSS * (xp.abs(promised) + 1) - bias
    gain = xp.where(ruinous, rough, dot(before.score + now.score, moved) / 2)
    return gain, form(before.noise + now.noise, moved) / 4
