"""Finds the coefficients in attention/planner/nested-exponential.ts. It needs NumPy.

The form (he/polynomial/nested.ts) has degree 16 and can meet 15 conditions. Those chosen make its relative error
orthogonal to every polynomial of degree 14, which is within a few percent of minimax. They have two real solutions.
Newton's method starts near the one with less noise at the bottom of the range.
"""

import json
import math

import numpy as np
from numpy.polynomial import chebyshev, polynomial

CONDITIONS = 15
TAYLOR_TERMS = 60
FACTORIALS = np.array([float(math.factorial(k)) for k in range(TAYLOR_TERMS)])
NODES = np.cos(np.pi * (np.arange(64) + 0.5) / 64)

# The gain of the input, and the rows of n1, n2, a, b and the result.
START = [0.144, 0.46, 0.28, 1.09, 1.57, -5.36, 2.12, -0.75, 0, 0, -4.1, -2.71, 4.63, -16.3, 60.2, 10.2, -20.2]
ROWS = [(1, 3), (3, 5), (5, 9), (9, 13), (13, 17)]


def expand(t):
    """The coefficients of b and of the result, as polynomials in x."""

    def times(p, q):
        return np.convolve(p, q)[:17]

    def row(index):
        return sum(c * node for c, node in zip(t[slice(*ROWS[index])], nodes))

    unit = np.eye(17, dtype=complex)
    nodes = [unit[0], t[0] * unit[1]]
    for index in range(2):
        nodes.append(times(nodes[-1], nodes[-1]) + row(index))
    a, b = times(nodes[3], nodes[3]) + row(2), row(3)
    return b, times(a, a) + times(b, b) + row(4)


def solve(t, reach):
    x = reach * NODES
    weights = np.exp(-x)[:, None]
    to_taylor = np.array([np.pad(chebyshev.cheb2poly(e), (0, CONDITIONS))[:CONDITIONS] for e in np.eye(CONDITIONS)]).T
    to_taylor *= (FACTORIALS[:CONDITIONS] / reach ** np.arange(CONDITIONS))[:, None]
    higher = weights * x[:, None] ** np.arange(CONDITIONS, TAYLOR_TERMS) / FACTORIALS[CONDITIONS:]
    projection = to_taylor @ np.linalg.lstsq(weights * chebyshev.chebvander(NODES, CONDITIONS - 1), higher, None)[0]

    def residual(t):
        b, result = expand(t)
        excess = np.pad(result, (0, TAYLOR_TERMS - 17)) * FACTORIALS - 1
        # One spare freedom makes b vanish at the bottom of the range, where its noise would matter most.
        return np.append(excess[:CONDITIONS] + projection @ excess[CONDITIONS:], polynomial.polyval(-reach, b))

    for _ in range(200):
        jacobian = np.array([residual(t + 1e-30j * e).imag * 1e30 for e in np.eye(len(t))]).T
        step = np.linalg.lstsq(jacobian, residual(t).real, 1e-13)[0]
        t = t - step * min(1, 0.5 / np.linalg.norm(step / (np.abs(t) + 0.3)))
    return t


t = np.array(START)
for reach in [4, 3]:
    t = solve(t, reach)
    x = np.linspace(-reach, reach, 4001)
    error = np.abs(polynomial.polyval(x, expand(t)[1].real) * np.exp(-x) - 1).max()
    rows = [list(t[slice(*row)]) for row in ROWS]
    print(json.dumps({"reach": reach, "bits": -math.log2(error), "gain": t[0], "rows": rows}))
