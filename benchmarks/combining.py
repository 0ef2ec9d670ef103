"""The online Newton step, against the same rule through a general QP solver."""

from argparse import Namespace

import numpy as np
from common import seconds, show
from cvxopt import matrix, solvers

import smc_stack as ss


def _through_cvxopt(scores: np.ndarray) -> np.ndarray:
    count = scores.shape[1]
    weights, curvature, linear, rows = np.full(count, 1 / count), np.eye(count), np.zeros(count), []
    simplex = [
        matrix(a) for a in (-np.eye(count), np.zeros(count), np.ones((1, count)), np.ones(1))
    ]
    for densities in np.exp(scores):
        rows.append(weights)
        gradient = densities / (weights @ densities)
        curvature, linear = curvature + np.outer(gradient, gradient), linear + 101 * gradient
        found = solvers.qp(
            matrix(curvature), matrix(-0.8 * linear), *simplex, options={"show_progress": False}
        )
        weights = 0.99 * np.ravel(found["x"]) + 0.01 / count
    return np.log(np.sum(rows * np.exp(scores), axis=1))


def ons(options: Namespace) -> None:
    for count in (8, 100):
        random = np.random.default_rng(0)
        y, scales = random.standard_t(5, (2000, 1)), random.uniform(0.5, 2.5, count)
        scores = -np.log(scales) - 0.5 * ((y - random.normal(0, 0.3, count)) / scales) ** 2
        ours, theirs = ss.combine(scores, "ons").log_score, []
        slow = seconds(lambda s=scores, t=theirs: t.extend(_through_cvxopt(s)))
        fast = seconds(lambda s=scores: ss.combine(s, "ons"), 5)
        show(f"ons at {count} experts, per step", 1e6 * fast / len(y), "µs")
        show("  cvxopt over ours", slow / fast, "x")
        show("  difference in mean log score", ours.mean() - np.mean(theirs))
