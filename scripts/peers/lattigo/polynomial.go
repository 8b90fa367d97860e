package main

import (
	"math/bits"
	"slices"
)

// powers holds C_k(u) = 2·T_k(u/2), the basis of he/polynomial/chebyshev.ts, in which plans give their polynomials.
// Lattigo's own evaluator would need a level to bring u from [−2, 2] to [−1, 1], and has one key for all levels.
type powers struct {
	*engine
	top, babySteps int
	known          map[int]ciphertext
}

func depthOf(coefficients []float64) int { return bits.Len(uint(len(coefficients) - 1)) }

func floorPowerOfTwo(x int) int { return 1 << (bits.Len(uint(x)) - 1) }

// polynomial evaluates by baby steps and giant steps. The result is pending, and its rescaling meets the target.
func (e *engine) polynomial(u ciphertext, coefficients []float64, at target) ciphertext {
	depth := depthOf(coefficients)
	p := powers{e, at.level + depth, 1 << ((depth + 1) / 2), map[int]ciphertext{1: u}}
	return e.sum(p.expand(coefficients, e.pending(at)), e.pending(at))
}

func (p powers) levelOf(k int) int { return p.top - bits.Len(uint(k-1)) }

// power uses C_(a+b) = C_a·C_b − C_(a−b).
func (p powers) power(k int) ciphertext {
	if p.known[k] == nil {
		a := floorPowerOfTwo(k - 1)
		left, right := p.power(a), p.power(k-a)
		x := expression{products: [][2]ciphertext{{left, right}}}
		if 2*a == k {
			x.constant = -2
		} else {
			x.terms = []term{{p.power(2*a - k), -1}}
		}
		p.known[k] = p.rescale(p.sum(x, target{p.levelOf(k) + 1, scaleOf(left) * scaleOf(right)}))
	}
	return p.known[k]
}

// expand puts all the products along a chain of remainders into one expression, so they share a relinearization.
func (p powers) expand(coefficients []float64, at target) expression {
	degree := len(coefficients) - 1
	if degree <= p.babySteps && p.levelOf(max(1, degree)) >= at.level {
		x := expression{constant: coefficients[0]}
		for k := 1; k <= degree; k++ {
			x.terms = append(x.terms, term{p.power(k), coefficients[k]})
		}
		return x
	}
	split := floorPowerOfTwo(degree)
	quotient, remainder := coefficients[split:], slices.Clone(coefficients[:split])
	for k := 1; k < len(quotient); k++ {
		remainder[split-k] -= quotient[k]
	}
	giant, x := p.power(split), p.expand(remainder, at)
	if len(quotient) == 1 {
		x.terms = append(x.terms, term{giant, quotient[0]})
		return x
	}
	above := p.pending(target{at.level, at.scale / scaleOf(giant)})
	x.products = append(x.products, [2]ciphertext{p.rescale(p.sum(p.expand(quotient, above), above)), giant})
	return x
}
