"""Awkward mixed models with one grouping, judged by adaptive quadrature in NumPy and SciPy."""

import time
import warnings
from itertools import product

import numpy as np
from scipy.special import betaln, expit, gammaln, log_ndtr, logsumexp, ndtr

import mcem_jax as mc

FAMILIES = [
    ("gaussian", "identity"),
    ("binomial", "logit"),
    ("poisson", "log"),
    ("binomial", "probit"),
    ("negative_binomial", "log"),
    ("binomial", "cloglog"),
    ("gamma", "log"),
    ("ordinal", "logit"),
    ("gaussian", "log"),
]
# Groups, the least and the most rows in one, and whether there is a random slope.
SHAPES = [
    (30, 6, 9, False),
    (30, 6, 9, True),
    (2, 500, 500, False),
    (7, 20, 30, False),
    (110, 1, 3, False),
    (2000, 1, 2, False),
]


def _stirling_rest(y):
    """log y! - (y log y - y), which stays small."""
    big = np.maximum(y, 50)
    direct = gammaln(y + 1) - y * np.log(np.maximum(y, 1)) + y
    return np.where(
        y < 50, direct, np.log(2 * np.pi * big) / 2 + 1 / (12 * big) - 1 / (360 * big**3)
    )


class Case:
    """A point is β for the standard x, the lower triangle of a root, and the family's own."""

    careful = False  # with the finer grids that a large SD or a million trials need

    def __init__(self, seed):
        self.seed, random = seed, np.random.default_rng(seed)
        self.family, self.link = FAMILIES[seed % len(FAMILIES)]
        groups, least, most, slope = SHAPES[[0, 1, 2, 3, 4, 0, 3, 4, 0, 4, 3, 5][seed // 9 % 12]]
        self.g = np.repeat(np.arange(groups), random.integers(least, most + 1, groups))
        self.starts = np.flatnonzero(np.diff(self.g, prepend=-1))
        self.x = x = random.normal(size=len(self.g))
        self.z = np.column_stack([x**0, x])[:, : 1 + slope]
        self.unit = 10.0 ** random.choice([0, 0, -6, -3, 3, 6])
        self.origin = random.choice([0, 0, 10, 2010, 1e6]) if self.unit <= 1 else 1e6 / self.unit
        sizes = [0, 0.1, 0.3, 0.5, 1, 1, 2, 3]
        sizes += [5, 10] * (not slope and (self.link != "log" or self.family == "gamma"))
        root = np.diag(random.choice(sizes, 1 + slope) / [1, 2][: 1 + slope])
        root[1:, 0] = root[0, 0] * random.choice([0, 0, 0.3, -0.5])
        levels = {"poisson": [-3, 0, 1, 4, 9, 14, 20], "negative_binomial": [-2, 0, 2, 8]}
        levels |= {"binomial": [-3, -1, 0, 0], "gamma": [-9, 0, 12], "ordinal": [0]}
        level = random.choice(levels.get(self.family, [0, 1, 1e5 if self.link != "log" else 3]))
        beta = [level, random.choice([0, 0.3, 1])]
        eta = (
            level
            + beta[1] * x
            + (self.z * (random.normal(size=(groups, 1 + slope)) @ root.T)[self.g]).sum(1)
        )
        self.n = random.choice([1, 1, 1, 10, 10**6]) if self.family == "binomial" else 1
        self.y, own = self._draw(random, eta, level)
        self.ordinal = self.family == "ordinal"
        self.truth = np.array([*beta[self.ordinal :], *root[np.tril_indices(len(root))], *own])

    def _draw(self, random, eta, level):
        if self.family == "binomial":
            inverse = {"logit": expit, "probit": ndtr, "cloglog": lambda e: -np.expm1(-np.exp(e))}
            return random.binomial(self.n, inverse[self.link](eta)), []
        if self.family == "gaussian" and self.link == "log":
            sigma = np.exp(level) * random.choice([0.01, 0.2])
            return random.normal(np.exp(eta), sigma), [np.log(sigma)]
        if self.family == "gaussian":
            sigma = random.choice([1e-4, 0.1, 1, 1, 5])
            return random.normal(eta, sigma), [np.log(sigma)]
        if self.family == "ordinal":
            return (random.logistic(eta)[:, None] > [-1, 0.3, 1.5]).sum(1), [-1, 0.3, 1.5]
        if self.family == "poisson":
            return random.poisson(np.exp(eta)), []
        shape = random.choice([0.7, 3, 100])
        mean = np.exp(eta) * random.gamma(shape, 1 / shape, len(eta))
        return (
            (mean, [np.log(shape)])
            if self.family == "gamma"
            else (random.poisson(mean), [shape**-0.5])
        )

    def fit(self, **options):
        response = "y" if self.n == 1 else "cbind(y, n - y)"
        formula = f"{response} ~ x + ({'1x'[self.z.shape[1] - 1]}|g)"
        data = {
            "y": self.y,
            "n": self.n + 0 * self.g,
            "x": self.unit * (self.x + self.origin),
            "g": self.g,
        }
        return mc.fit(mc.glmm(formula, self.family, self.link), data, **options)

    def _parts(self, point):
        k, first = self.z.shape[1], 2 - self.ordinal
        root = np.zeros((k, k))
        root[np.tril_indices(k)] = point[first : (last := first + k * (k + 1) // 2)]
        return np.append([0] * self.ordinal, point[:first]), root, point[last:]

    def reported(self, point):
        """The parameters as a fit lists them."""
        (level, slope), root, own = self._parts(point)
        if len(root) > 1:
            root = np.array([[1, -self.origin], [0, 1 / self.unit]]) @ root
        sds = np.linalg.norm(root, axis=1)
        spread = [*sds, root[0] @ root[1] / sds.prod()] if len(root) > 1 else sds
        if self.ordinal:
            return np.array([slope / self.unit, *spread, *(own + slope * self.origin)])
        own = own**-2.0 if self.family == "negative_binomial" else np.exp(own)
        return np.array([level - slope * self.origin, slope / self.unit, *spread, *own])

    def point(self, values):
        """The inverse of `reported`."""
        slope, (k, first) = (
            values[1 - self.ordinal] * self.unit,
            (self.z.shape[1], 2 - self.ordinal),
        )
        root, own = values[first : first + 1], values[first + 2 * k - 1 :]
        if k > 1:
            a, b, cor = values[first : first + 3] * [1, self.unit, 1]
            rest = np.sqrt((1 - cor) * (1 + cor))
            rows = np.array([[a * cor + self.origin * b, a * rest], [b, 0]])
            root = np.linalg.qr(rows.T, "r").T[np.tril_indices(2)]
        if self.ordinal:
            return np.array([slope, *root, *(own - slope * self.origin)])
        own = own**-0.5 if self.family == "negative_binomial" else np.log(own)
        return np.array([values[0] + slope * self.origin, slope, *root, *own])

    def _rows(self, eta, own):
        y, n = self.y[:, None].astype(float), self.n
        if self.family == "gaussian":
            mean = np.exp(eta) if self.link == "log" else eta
            return -(((y - mean) / np.exp(own)) ** 2) / 2 - own - np.log(2 * np.pi) / 2
        if self.family == "binomial":
            if self.link == "cloglog":
                no = -np.exp(np.minimum(eta, 300))
                yes = np.where(eta < -30, eta, np.log(-np.expm1(np.minimum(no, -1e-300))))
            else:
                log_chance = log_ndtr if self.link == "probit" else lambda e: -np.logaddexp(0, -e)
                yes, no = log_chance(eta), log_chance(-eta)
            return y * yes + (n - y) * no + gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        if self.family == "gamma":
            shape, gap = np.exp(own), np.log(y) - eta
            return shape * (own + gap - np.exp(gap)) - np.log(y) - gammaln(shape)
        if self.ordinal:
            low, high = (np.r_[-1e3, own, 1e3][self.y + step, None] for step in (0, 1))
            return (
                np.log(-np.expm1(low - high))
                - np.logaddexp(0, low - eta)
                - np.logaddexp(0, eta - high)
            )
        if self.family == "poisson" or own[0] ** 2 < 1e-12:
            gap = eta - np.log(np.maximum(y, 1))
            return np.where(y > 0, y * (gap - np.expm1(gap)), -np.exp(eta)) - _stirling_rest(y)
        theta = own[0] ** -2.0
        odds, some = eta - np.log(theta), np.maximum(y, 1)
        count = np.where(y > 0, -betaln(some, theta) - np.log(some), 0)
        return count - y * np.logaddexp(0, -odds) - theta * np.logaddexp(0, odds)

    def loglik(self, point):
        beta, root, own = self._parts(point)
        fixed, loads, k = (beta[0] + beta[1] * self.x)[:, None], self.z @ root, len(root)

        def total(values):
            return np.add.reduceat(values, self.starts)

        def eta(u):
            return fixed + sum(loads[:, j, None] * u[self.g, j] for j in range(k))

        def joint(u):
            return np.nan_to_num(total(self._rows(eta(u), own)) - (u**2).sum(1) / 2, nan=-np.inf)

        mode = getattr(self, "mode", np.zeros((len(self.starts), k, 1)))
        for _ in range(200):
            below, at, above = self._rows(eta(mode) + [-1e-4, 0, 1e-4], own).T
            slope, bend = (above - below) / 2e-4, np.abs(2 * at - above - below) / 1e-8
            precision = np.eye(k) + total(bend[:, None, None] * loads[:, None] * loads[..., None])
            pull = total(slope[:, None] * loads)[..., None] - mode
            step = np.linalg.solve(precision, pull)
            if not (step * pull).sum((1, 2)).max() > 1e-4:
                break
            lengths = np.array([1, 4, 0.4, 0.1, 0.01, 1e-4])
            mode = mode + step * lengths[joint(mode + step * lengths).argmax(1), None, None]
        self.mode = np.nan_to_num(mode)
        factor = np.linalg.cholesky(np.linalg.inv(precision))
        if self.careful and k == 1:
            return _between_the_ends(joint, mode + step, factor)
        t = np.linspace(-3.5, 3.5, 101) if k == 1 else np.linspace(-2.1, 2.1, 25)
        t = np.linspace(-3.4, 3.4, 151) if self.careful else t
        grid = np.array(list(product(t, repeat=k))).T
        weights = np.log(2 * np.cosh(grid) * (t[1] - t[0]) / np.sqrt(2 * np.pi)).sum(0)
        heights = joint(mode + step + factor @ (2 * np.sinh(grid))) + weights
        return (logsumexp(heights, 1) + np.linalg.slogdet(factor)[1]).sum()

    def _expand(self, point, steps):
        """The value, gradient and information by differences along `steps`, whose lengths adapt."""
        top, sides = self.loglik(point), np.zeros((len(point), 2))
        aim = 1e-2 if self.careful else 1e-4
        for side, step in zip(sides, steps, strict=True):
            for _ in range(12):
                side[:] = self.loglik(point + step) - top, self.loglik(point - step) - top
                drop = np.nan_to_num(abs(side.sum()), nan=1e4, posinf=1e4)
                if aim / 5 < drop < 4 * aim or (drop < aim and np.abs(step).max() > 0.03):
                    break
                step *= np.clip(np.sqrt(aim / (drop + 1e-14)), 0.01, 5)
        information = np.diag(-sides.sum(1))
        for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
            move = steps[i] + steps[j]
            both = 2 * top - self.loglik(point + move) - self.loglik(point - move)
            information[i, j] = information[j, i] = (
                both - information[i, i] - information[j, j]
            ) / 2
        return top, (sides[:, 0] - sides[:, 1]) / 2, information

    def maximum(self, point):
        """By Newton's method: the point, its value and covariance; None if none is clear."""
        steps = np.eye(len(point)) * 1e-3
        for _ in range(30):
            top, gradient, information = self._expand(point, steps)
            if not np.isfinite(information).all():
                return None
            values, vectors = np.linalg.eigh(information)
            step = vectors @ (gradient @ vectors / np.abs(values))
            # Along a ridge the differences cancel, until the steps have turned to lie along it.
            turning = (
                self.careful and 0 < values[0] < values[-1] / 1000 and np.abs(steps).max() < 0.03
            )
            if step @ gradient < 1e-5 and values[0] > 0 and not turning:
                cov = steps.T @ np.linalg.inv(information) @ steps
                return point + step @ steps, top + step @ gradient / 2, cov
            if step @ gradient < 1e-3 and values[0] <= 0:
                step += 30 * vectors[:, 0]
            trials = [point + share * step @ steps for share in (1, 0.5, 0.1, 0.01, 0)]
            point = max(trials, key=lambda trial: np.nan_to_num(self.loglik(trial), nan=-np.inf))
            steps = vectors.T @ steps if self.careful else steps
        return None


def _between_the_ends(joint, mode, width):
    """The log-likelihood by even grids that reach to where each posterior has fallen by e³⁰.
    The curvature at the mode says nothing of a posterior that ends in a cliff."""
    reaches, floor = 2 ** np.arange(-3, 20, 0.25), joint(mode) - 30
    low, high = (
        mode
        + sign
        * width
        * reaches[(joint(mode + sign * width * reaches) < floor).argmax(1), None, None]
        for sign in (-1, 1)
    )
    t = np.linspace(0, 1, 1501)
    volumes = (high - low).ravel() * t[1] / np.sqrt(2 * np.pi)
    return (logsumexp(joint(low + (high - low) * t), 1) + np.log(volumes)).sum()


def judge(seed, **options):
    """The status, the seconds, and a fault or "" for one case."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        case, began = Case(seed), time.perf_counter()
        if case.ordinal and len(set(case.y)) < 4:
            return "a category is absent", 0.0, ""
        fit = case.fit(**options)
        seconds = time.perf_counter() - began
        try:
            case.careful = bool(_fault(case, fit))
            return fit.status, seconds, _fault(case, fit) if case.careful else ""
        except np.linalg.LinAlgError:
            return fit.status, seconds, "the quadrature failed" * fit.converged


def _fault(case, fit):
    values, errors = (np.array([*field.values()], float) for field in (fit.params, fit.se))
    found = case.maximum(case.point(values) if fit.converged else case.truth + 0.01)
    if not fit.converged:
        clear = (
            found and np.diag(found[2]).max() < 5**2 and np.abs(found[0] - case.truth).max() < 15
        )
        return "it has a clear maximum" if clear else ""
    if found is None:
        return "quadrature finds no maximum"
    best, top, cov = found
    moves = 1e-4 * np.linalg.cholesky(cov).T
    changes = [case.reported(best + move) - case.reported(best - move) for move in moves]
    se, known = np.linalg.norm(changes, axis=0) / 2e-4, np.isfinite(errors)
    edge = not known.all()
    # A far origin puts a correlation within rounding of -1, where differences show nothing.
    known &= (se > 1e-9) | [not name.startswith("cor") for name in fit.names]
    off = (np.abs(values - case.reported(best)) / se)[known].max()
    if edge:  # an edge has no SE, and is judged by the likelihood that it gives up
        off = max(off, np.sqrt(2 * max(top - case.loglik(case.point(values)), 0)))
    se_off = np.abs(errors / se - 1)[known].max()
    if off < 0.05 and se_off < 0.05 and abs(fit.loglik - top) < max(0.1, 4 * fit.loglik_mcse):
        return ""
    return f"off by {off:.3f} SE, {se_off:.1%} of an SE, {fit.loglik - top:.3f} in log-likelihood"
