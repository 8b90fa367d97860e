package main

import "math"

// plan is the part of attention/softmax/plan.ts that an unmasked layer uses; attention/softmax/circuit.ts explains the loop.
type plan struct {
	Width       float64
	Dim         int
	InputLevel  int
	Exponential []float64
	Rounds      []round
	OutputLevel int
}

type round struct {
	Level         int
	Carry         *int
	Probe         int
	SumLevel      int
	Interval      [2]float64
	RefreshSum    *struct{ Average bool }
	Root          []float64
	RootLevel     int
	RefreshFactor *struct {
		Level     int
		Amplitude float64
	}
}

// A sum is bootstrapped as 4·sin(v/4), with v up to 30 degrees, and its root is fitted to that sine.
const (
	sumAmplitude = 4
	sumReach     = sumAmplitude * math.Pi / 6
)

func (r round) variableLevel() int { return r.RootLevel + depthOf(r.Root) }

// maxLevel is the highest that the inputs or any bootstrap reach.
func (p plan) maxLevel() int {
	level := p.InputLevel
	for _, r := range p.Rounds {
		if r.RefreshSum != nil {
			level = max(level, r.variableLevel()+bootstrapDepth)
		}
		if r.RefreshFactor != nil {
			level = max(level, r.RefreshFactor.Level+bootstrapDepth)
		}
	}
	return level
}

// softmax takes scores in [−Width, 0], with row r in the slots r modulo b.slots of every ciphertext.
func (b *bootstrapper) softmax(p plan, scores []ciphertext) []ciphertext {
	base := each(scores, func(x ciphertext) ciphertext {
		u := b.affine(x, 4/p.Width, 2, p.InputLevel)
		return b.rescale(b.polynomial(u, p.Exponential, target{p.InputLevel - depthOf(p.Exponential), b.scale}))
	})
	var factor ciphertext
	normalized := func(level int) []ciphertext {
		return each(base, func(y ciphertext) ciphertext {
			if factor == nil {
				return dropTo(y, level)
			}
			return b.rescale(b.product(y, factor, level, 0))
		})
	}
	for _, r := range p.Rounds {
		wide := normalized(r.Level)
		if r.Carry != nil {
			wide = each(wide, func(y ciphertext) ciphertext { return b.squareTimes(y, *r.Carry) })
			base, factor = wide, nil
		}
		factor = b.nextFactor(b.sumOfPowers(wide, r), r, factor)
	}
	return normalized(p.OutputLevel)
}

func each(wide []ciphertext, step func(ciphertext) ciphertext) []ciphertext {
	out := make([]ciphertext, len(wide))
	for i, c := range wide {
		out[i] = step(c)
	}
	return out
}

// sumOfPowers is Σ_row y^(2^probe). The last squaring is relinearized once, after the sum.
func (b *bootstrapper) sumOfPowers(wide []ciphertext, r round) ciphertext {
	var x expression
	if r.Probe == 0 {
		for _, y := range wide {
			x.terms = append(x.terms, term{y, 1})
		}
		return b.sumSlots(b.sum(x, target{r.SumLevel, scaleOf(wide[0])}), b.slots)
	}
	for _, y := range wide {
		y = b.squareTimes(dropTo(y, r.SumLevel+r.Probe), r.Probe-1)
		x.products = append(x.products, [2]ciphertext{y, y})
	}
	scale := scaleOf(x.products[0][0])
	return b.rescale(b.sumSlots(b.sum(x, target{r.SumLevel + 1, scale * scale}), b.slots))
}

// nextFactor is previous · sum^(−1/2^probe), averaged over its replicas.
func (b *bootstrapper) nextFactor(sum ciphertext, r round, previous ciphertext) ciphertext {
	low, high := r.Interval[0], r.Interval[1]
	gain, offset := 4/(high-low), -2*(high+low)/(high-low)
	if len(r.Root) == 2 {
		return b.affine(sum, r.Root[1]*gain, r.Root[0]+r.Root[1]*offset, r.RootLevel)
	}

	replicas := float64(b.params.MaxSlots() / b.slots)
	average := func(c ciphertext) ciphertext { return amplified(b.rescale(b.sumSlots(c, b.slots)), 1/replicas) }
	var u ciphertext
	if r.RefreshSum == nil {
		u = b.affine(sum, gain, offset, r.variableLevel())
	} else {
		check(b.base.Add(sum, offset/gain, sum))
		v := amplified(sum, gain*sumReach/2)
		if r.RefreshSum.Average {
			u = average(b.run(v, sumAmplitude, target{r.variableLevel(), b.scale / replicas}))
		} else {
			u = b.rescale(b.run(v, sumAmplitude, target{r.variableLevel(), b.scale}))
		}
	}

	at := target{r.RootLevel, b.scale}
	if r.RefreshFactor == nil {
		at.scale /= replicas
	}
	factor := b.polynomial(u, r.Root, at)
	if previous != nil {
		factor = b.product(previous, b.rescale(factor), r.RootLevel-1, 0)
	}
	if refresh := r.RefreshFactor; refresh != nil {
		factor = b.run(b.rescale(factor), refresh.Amplitude, target{refresh.Level, b.scale / replicas})
	}
	return average(factor)
}
