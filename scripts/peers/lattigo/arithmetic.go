package main

import (
	"fmt"
	"math"
	"math/big"

	"github.com/tuneinsight/lattigo/v6/core/rlwe"
	"github.com/tuneinsight/lattigo/v6/ring"
	"github.com/tuneinsight/lattigo/v6/schemes/ckks"
)

type ciphertext = *rlwe.Ciphertext

type target struct {
	level int
	scale float64
}

type term struct {
	value       ciphertext
	coefficient float64
}

// expression is Σ a·b + Σ coefficient·value + constant.
type expression struct {
	products [][2]ciphertext
	terms    []term
	constant float64
}

func scaleOf(c ciphertext) float64 { return c.Scale.Float64() }

func (e *engine) prime(level int) float64 { return float64(e.params.Q()[level]) }

// pending is where a result must stand for a rescaling to meet the target.
func (e *engine) pending(at target) target {
	return target{at.level + 1, at.scale * e.prime(at.level+1)}
}

// view reads the same memory at a level and a scale. Lowering the scale multiplies the values, at no cost.
func view(c ciphertext, at target) ciphertext {
	if c.Level() < at.level {
		check(fmt.Errorf("a ciphertext at level %d cannot serve level %d", c.Level(), at.level))
	}
	out := &rlwe.Ciphertext{}
	out.MetaData = c.MetaData.CopyNew()
	out.Scale = rlwe.NewScale(at.scale)
	for _, poly := range c.Value {
		out.Value = append(out.Value, ring.Poly{Coeffs: poly.Coeffs[:at.level+1]})
	}
	return out
}

func dropTo(c ciphertext, level int) ciphertext { return view(c, target{level, scaleOf(c)}) }

func amplified(c ciphertext, gain float64) ciphertext {
	return view(c, target{c.Level(), scaleOf(c) / gain})
}

// sum spends no level and does not relinearize. Lattigo rounds a ratio of scales silently, so terms are multiplied
// by integers that are worked out here.
func (e *engine) sum(x expression, at target) ciphertext {
	out := ckks.NewCiphertext(e.params, 1+min(1, len(x.products)), at.level)
	for i, pair := range x.products {
		if i == 0 {
			check(e.base.Mul(pair[0], pair[1], out))
		} else {
			check(e.base.MulThenAdd(pair[0], pair[1], out))
		}
	}
	out.Scale = rlwe.NewScale(at.scale)
	linear := view(out, at)
	linear.Value = linear.Value[:2]
	for _, t := range x.terms {
		factor, _ := big.NewFloat(math.Round(t.coefficient * at.scale / scaleOf(t.value))).Int(nil)
		check(e.base.MulThenAdd(view(t.value, at), factor, linear))
	}
	if x.constant != 0 {
		check(e.base.Add(linear, x.constant, linear))
	}
	return out
}

func (e *engine) relinearize(c ciphertext) ciphertext {
	if c.Degree() == 2 {
		check(e.tierAt(c.Level()).eval.Relinearize(c, c))
	}
	return c
}

// rescale ends a pending result, in place.
func (e *engine) rescale(c ciphertext) ciphertext {
	check(e.base.Rescale(e.relinearize(c), c))
	return c
}

// product is a·b + constant, pending above the level.
func (e *engine) product(a, b ciphertext, level int, constant float64) ciphertext {
	x := expression{products: [][2]ciphertext{{a, b}}, constant: constant}
	return e.sum(x, target{level + 1, scaleOf(a) * scaleOf(b)})
}

func (e *engine) squareTimes(c ciphertext, times int) ciphertext {
	for range times {
		c = e.rescale(e.product(c, c, c.Level()-1, 0))
	}
	return c
}

// affine is gain·c + offset. Without a level to spend, the scale takes up what an integer factor cannot.
func (e *engine) affine(c ciphertext, gain, offset float64, level int) ciphertext {
	x := expression{terms: []term{{c, gain}}, constant: offset}
	if c.Level() > level {
		return e.rescale(e.sum(x, e.pending(target{level, e.scale})))
	}
	integer := max(1, math.Round(math.Abs(gain)*e.scale/scaleOf(c)))
	return e.sum(x, target{level, scaleOf(c) * integer / math.Abs(gain)})
}

// sumSlots gives each slot the sum of those a multiple of the period away, in place.
func (e *engine) sumSlots(c ciphertext, period int) ciphertext {
	rotated := ckks.NewCiphertext(e.params, 1, e.relinearize(c).Level())
	for step := period; step < e.params.MaxSlots(); step *= 2 {
		check(e.tierAt(c.Level(), e.params.GaloisElement(step)).eval.Rotate(c, step, rotated))
		check(e.base.Add(c, rotated, c))
	}
	return c
}
