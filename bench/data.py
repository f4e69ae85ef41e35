"""Seeded problems, and objectives written in NumPy to judge the answers."""

import numpy as np


def correlated_design(samples: int, features: int, correlation: float, rng: np.random.Generator) -> np.ndarray:
    """Gaussian features with unit variance, each an AR(1) step from the last."""
    columns = rng.standard_normal((features, samples))
    for j in range(1, features):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    return np.ascontiguousarray(columns.T)


def sparse_regression(
    samples: int, features: int, nonzeros: int, correlation: float = 0.6, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """A design and a response whose signal is 3 times the noise in norm."""
    rng = np.random.default_rng(seed)
    A = correlated_design(samples, features, correlation, rng)
    truth = np.zeros(features)
    truth[rng.choice(features, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    signal, noise = A @ truth, rng.standard_normal(samples)
    return A, signal + noise * np.linalg.norm(signal) / (3 * np.linalg.norm(noise))


def lasso_lambda_max(A: np.ndarray, y: np.ndarray) -> float:
    return float(np.abs(A.T @ y).max() / len(y))


def lasso_value(A: np.ndarray, y: np.ndarray, lams: np.ndarray, coefs: np.ndarray) -> np.ndarray:
    """The objective of each row of `coefs` at its own `lam`, in float64."""
    coefs = np.atleast_2d(np.asarray(coefs, np.float64))
    return np.mean((A @ coefs.T - y[:, None]) ** 2, axis=0) / 2 + lams * np.abs(coefs).sum(axis=1)
