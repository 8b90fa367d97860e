"""Finds the coefficients in he/bootstrap/factored-cosine.ts. It needs NumPy and SciPy.

The polynomial is the best of degree 14 for the cosine that he/bootstrap/sine.ts describes. Dividing it by n8 must leave
a quotient and a remainder that the form can hold, which is five conditions on the seven coefficients of n8. What is left
of them, and the scale of v, are chosen for the least noise. The search starts near the best of many random starts.
"""

import json

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy.optimize import least_squares, minimize

SINE_GAIN = 2 / 16.25
# The rows of n2, n4 and n8, and the logarithm of the scale of v over the default.
START = np.array([-2.5, -2.94, -23.5, 9.69, -774, -4.9, 87.3, -0.4])


def angle_of(v):
    return 2 * np.pi * np.sqrt(v + 2) / SINE_GAIN / 8


def best_polynomial():
    """By Lawson's iteration. The double angles magnify an error by 1 / |sin|, and large x, which are rare, get more room."""
    v = 2 * np.cos(np.linspace(0, np.pi, 4000))
    tolerance = np.maximum(np.abs(np.sin(angle_of(v))), 0.12) * 128 ** ((v + 2) / 4)
    basis, values = chebyshev.chebvander(v / 2, 14) / tolerance[:, None], 2 * np.cos(angle_of(v)) / tolerance
    weights = np.ones(len(v))
    for _ in range(2000):
        fitted = np.linalg.lstsq(basis * np.sqrt(weights)[:, None], values * np.sqrt(weights), None)[0]
        weights *= np.abs(basis @ fitted - values)
        weights /= weights.sum()
    return chebyshev.cheb2poly(fitted) / 2.0 ** np.arange(15)


TARGET = best_polynomial()
# x is near an integer with variance 33 / 12. The floor keeps the rare ones in view.
INTEGERS = np.arange(-16, 17)
CHANCES = np.exp(-(INTEGERS**2) / 5.5) / np.sqrt(5.5 * np.pi) + np.where(abs(INTEGERS) <= 9, 2e-3, 1e-4)
V = ((INTEGERS - 0.25) * SINE_GAIN) ** 2 - 2
MAGNIFIED = 4 / np.abs(np.sin(angle_of(V)))


def divided(p, divisor):
    quotient, rest = polynomial.polydiv(p, divisor)
    return quotient, np.pad(rest, (0, len(divisor) - 1 - len(rest)))


def expand(t):
    """The nodes as polynomials in v, the rows that follow from them, and what the form cannot hold."""
    n2 = np.array([t[0], t[1], 1])
    n4 = polynomial.polyadd(polynomial.polypow(n2, 2), t[2:4])
    n8 = polynomial.polyadd(polynomial.polyadd(polynomial.polypow(n4, 2), t[4:6]), t[6] * n2)
    quotient, rest = divided(TARGET, n8)
    factor, low = divided(quotient, n4)
    last = rest[:4] - rest[4] * n4[:4]

    def row(p):
        return [*(p[:2] - p[2] * n2[:2]), p[2]]

    rows = dict(n2=t[:2], n4=t[2:4], n8=t[4:7], factor=row(factor), quotient=row(low), result=[*row(last), rest[4]])
    excess = np.array([*(rest[5:] / TARGET[5:8]), last[3] / TARGET[3], low[3] / TARGET[11]])
    return (n2, n4, n8, factor, quotient), rows, excess


def noise(t):
    """What one rounding of each node adds to the sine at each integer, and the best way to cancel that of v."""
    nodes, rows, _ = expand(t)
    n2, n4, n8, factor, quotient = (polynomial.polyval(V, node) for node in nodes)
    by_n4 = 2 * n4 * quotient + n8 * factor + rows["result"][3]
    by_n2 = 2 * n2 * by_n4 + quotient * t[6] + n8 * (n4 * rows["factor"][2] + rows["quotient"][2]) + rows["result"][2]
    by_v = polynomial.polyval(V, polynomial.polyder(TARGET))
    shapes, weights = np.array([n8, np.ones(len(V))]).T, MAGNIFIED * np.sqrt(CHANCES)
    exact = np.linalg.lstsq(shapes * weights[:, None], by_v * weights, None)[0]
    slopes = [by_v - shapes @ exact, by_n2, by_n4, quotient, n8, n8 * n4]
    return np.array(slopes) * np.exp(t[7] * np.array([[-1], [-2], [-4], [-8], [8], [12]])) * MAGNIFIED, exact


def bits(t):
    return np.log2((noise(t)[0] ** 2).sum(0) @ CHANCES) / 2


def solved(shares):
    return least_squares(lambda s: expand(s * START)[2], shares, xtol=1e-15, ftol=1e-15, gtol=1e-15).x


conditions = dict(type="eq", fun=lambda s: expand(s * START)[2])
t = START * solved(minimize(lambda s: bits(s * START), solved(np.ones(8)), method="SLSQP", constraints=conditions).x)
slopes, exact = noise(t)
print(json.dumps({name: list(row) for name, row in expand(t)[1].items()}))
print(
    json.dumps(dict(scale=np.exp(t[7]), exact=list(exact), roundings=np.linalg.norm(slopes, axis=0).round().tolist()))
)
