package main

import (
	"math"
	"math/big"
	"math/bits"

	"github.com/tuneinsight/lattigo/v6/circuits/ckks/dft"
	"github.com/tuneinsight/lattigo/v6/circuits/ckks/lintrans"
	"github.com/tuneinsight/lattigo/v6/core/rlwe"
	"github.com/tuneinsight/lattigo/v6/ring"
	"github.com/tuneinsight/lattigo/v6/schemes/ckks"
	"github.com/tuneinsight/lattigo/v6/utils/cosine"
)

const (
	sparseWeight = 32
	// The multiples of q0 stay below this under the sparse secret.
	overflowBound  = 16
	cosineDegree   = 30
	doubleAngles   = 3
	sineDepth      = 5 + doubleAngles
	toCoeffsDepth  = 2
	toSlotsDepth   = 3
	bootstrapDepth = toSlotsDepth + sineDepth
)

// bootstrapper refreshes real slots from Lattigo's parts. Its ready-made bootstrap always rises to the top of the
// chain with the widest keys; this one goes to coefficients first, and rises only as far as the caller needs.
type bootstrapper struct {
	*engine
	slots                int
	toSparse, fromSparse *rlwe.EvaluationKey
	toCoeffs, toSlots    []matrix
	encoded              map[matrixName]lintrans.LinearTransformation
	cosine               []float64
	count                int
	seconds              float64
}

type matrix = lintrans.Diagonals[complex128]

type matrixName struct {
	diagonals *matrix
	tier      *tier
	scale     float64
}

// newBootstrapper serves values up to 1/ratio of q0.
func newBootstrapper(e *engine, slots int, ratio float64) *bootstrapper {
	factors := func(kind dft.Type, depth int) (all []matrix) {
		literal := dft.MatrixLiteral{Type: kind, LogSlots: bits.Len(uint(slots)) - 1, Scaling: big.NewFloat(1)}
		for range depth {
			literal.Levels = append(literal.Levels, 1)
		}
		for _, factor := range literal.GenMatrices(e.params.LogN(), doubleBits) {
			rounded := matrix{}
			for index, diagonal := range factor {
				for _, entry := range diagonal {
					rounded[index] = append(rounded[index], entry.Complex128())
				}
			}
			all = append(all, rounded)
		}
		return all
	}
	b := &bootstrapper{
		engine:   e,
		slots:    slots,
		toCoeffs: factors(dft.HomomorphicDecode, toCoeffsDepth),
		toSlots:  factors(dft.HomomorphicEncode, toSlotsDepth),
		encoded:  map[matrixName]lintrans.LinearTransformation{},
	}

	// The key under the sparse secret lives modulo q0·p0 only: its security rests on that.
	sparse := e.keygen.GenSecretKeyWithHammingWeightNew(sparseWeight)
	b.toSparse = e.keygen.GenEvaluationKeyNew(e.secret, sparse, (&tier{levelQ: 0, levelP: 0}).shape())
	b.fromSparse = e.keygen.GenEvaluationKeyNew(sparse, e.secret, e.tierAt(e.params.MaxLevel()).shape())

	// The cosine is even, so it has half the degree in C_2. It is doubled, and C_k = 2·T_k takes that up for k > 0.
	for k, coefficient := range cosine.ApproximateCos(overflowBound, cosineDegree, ratio, doubleAngles) {
		if value, _ := coefficient.Float64(); k%2 == 0 {
			b.cosine = append(b.cosine, value)
		}
	}
	b.cosine[0] *= 2
	return b
}

// run gives amplitude·sin(x/amplitude), pending above the target.
func (b *bootstrapper) run(c ciphertext, amplitude float64, at target) (out ciphertext) {
	b.count++
	b.seconds += b.timed(func() {
		turns := amplified(dropTo(c, toCoeffsDepth), 1/(2*math.Pi*amplitude))
		raised := b.raise(b.coefficientsOf(turns), at.level+bootstrapDepth)
		out = amplified(b.sine(b.slotsOf(raised), target{at.level, at.scale * amplitude / 2}), amplitude/2)
	})
	return out
}

// transform multiplies by a factor of a DFT, encoded at the scale, and does not rescale.
func (b *bootstrapper) transform(c ciphertext, factor *matrix, scale float64) ciphertext {
	t := b.tierAt(c.Level())
	name := matrixName{factor, t, scale}
	if _, known := b.encoded[name]; !known {
		b.offTheClock(func() {
			b.encoded[name] = lintrans.NewTransformation(b.params, lintrans.Parameters{
				DiagonalsIndexList:        factor.DiagonalsIndexList(),
				LevelQ:                    t.levelQ,
				LevelP:                    t.levelP,
				Scale:                     rlwe.NewScale(scale),
				LogDimensions:             ring.Dimensions{Cols: bits.Len(uint(b.slots)) - 1},
				LogBabyStepGiantStepRatio: 2,
			})
			check(lintrans.Encode(b.base.Encoder, *factor, b.encoded[name]))
		})
	}
	encoded := b.encoded[name]
	out := ckks.NewCiphertext(b.params, 1, c.Level())
	check(lintrans.NewEvaluator(b.tierAt(c.Level(), encoded.GaloisElements(b.params)...).eval).Evaluate(c, encoded, out))
	return out
}

// coefficientsOf ends at level 0 with each slot's value, times q0, as a coefficient.
func (b *bootstrapper) coefficientsOf(c ciphertext) ciphertext {
	c = b.rescale(b.transform(c, &b.toCoeffs[0], b.scale))
	return b.rescale(b.transform(c, &b.toCoeffs[1], b.prime(0)*b.prime(1)/scaleOf(c)))
}

// raise reads the centered coefficients modulo more primes, under the sparse secret.
func (b *bootstrapper) raise(c ciphertext, level int) ciphertext {
	check(b.base.ApplyEvaluationKey(c, b.toSparse, c))
	rq := b.params.RingQ()
	q0 := rq.SubRings[0].Modulus
	out := ckks.NewCiphertext(b.params, 1, level)
	for i, poly := range c.Value {
		rq.AtLevel(0).INTT(poly, poly)
		for limb, residues := range out.Value[i].Coeffs {
			// Adding this turns a coefficient above q0/2 into its negative value.
			q := rq.SubRings[limb].Modulus
			shift := q - q0%q
			for j, x := range poly.Coeffs[0] {
				residues[j] = x + shift*((q0/2-x)>>63)
			}
			rq.SubRings[limb].Reduce(residues, residues)
		}
		rq.AtLevel(level).NTT(out.Value[i], out.Value[i])
	}
	check(b.base.ApplyEvaluationKey(out, b.fromSparse, out))
	return out
}

// slotsOf gives each coefficient over q0, mapped from ±overflowBound to ±2, in its slot.
func (b *bootstrapper) slotsOf(c ciphertext) ciphertext {
	// Summing the replicas multiplies by their number, and adding the conjugate doubles.
	replicas := float64(b.params.MaxSlots() / b.slots)
	c = view(b.sumSlots(c, b.slots), target{c.Level(), b.prime(0) * replicas * overflowBound})
	scale := b.scale * math.Pow(b.scale/scaleOf(c), 1.0/toSlotsDepth)
	for i := range b.toSlots {
		c = b.rescale(b.transform(c, &b.toSlots[i], scale))
	}
	eval := b.tierAt(c.Level(), b.params.GaloisElementForComplexConjugation()).eval
	check(eval.Add(c, must(eval.ConjugateNew(c)), c))
	return c
}

// sine is 2·sin(2πx), as the cosine of x − 1/4. The polynomial's scale makes the squarings end at the target.
func (b *bootstrapper) sine(u ciphertext, at target) ciphertext {
	scale := at.scale
	for i := 1; i <= doubleAngles; i++ {
		scale = math.Sqrt(scale * b.prime(at.level+i))
	}
	check(b.base.Add(u, -0.5/overflowBound, u))
	c := b.rescale(b.product(u, u, u.Level()-1, -2))
	c = b.polynomial(c, b.cosine, target{at.level + doubleAngles, scale})
	for range doubleAngles {
		b.rescale(c)
		c = b.product(c, c, c.Level()-1, -2)
	}
	return c
}
