"""The directions in which the variances' estimates err independently."""

import numpy as np

_NULL = 1e-10  # an eigenvalue of the variances' correlations that belongs to one that is held


def of_variances(cov: np.ndarray, is_variance: np.ndarray) -> np.ndarray:
    """(variances, replicates, P): each is one standard error long, and along it the
    coefficients stay at their best."""
    sds = np.sqrt(np.diagonal(cov, axis1=1, axis2=2)[:, None, is_variance])
    scaled = cov[:, :, is_variance] / np.where(sds > 0, sds, 1)
    values, vectors = np.linalg.eigh(scaled[:, is_variance] / np.where(sds > 0, sds, 1).mT)
    lengths = np.where(values > _NULL, 1 / np.sqrt(abs(values) + _NULL), 0)
    return np.moveaxis(scaled @ (vectors * lengths[:, None]), -1, 0)
