package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/tuneinsight/lattigo/v6/core/rlwe"
	"github.com/tuneinsight/lattigo/v6/ring"
	"github.com/tuneinsight/lattigo/v6/schemes/ckks"
)

const (
	// 128-bit security with a uniform ternary secret, the bound that ciphermax keeps too.
	secureLogN       = 16
	secureLogModulus = 1747
	doubleBits       = 53
	// Lattigo's arithmetic costs the same at any width, so the primes are wide.
	scaleBits   = 55
	specialBits = 57
	topDigits   = 3
)

// engine is Lattigo's evaluator with keys that are cut to the levels where they are used.
type engine struct {
	params ckks.Parameters
	scale  float64
	base   *ckks.Evaluator
	keygen *rlwe.KeyGenerator
	secret *rlwe.SecretKey
	tiers  []*tier
	paused time.Duration
}

// tier holds the keys for the levels up to levelQ. A low level switches keys faster with fewer special primes.
type tier struct {
	levelQ, levelP int
	keys           *rlwe.MemEvaluationKeySet
	eval           *ckks.Evaluator
}

func newEngine(logN, maxLevel int) *engine {
	special := maxLevel/topDigits + 1
	params := must(ckks.NewParametersFromLiteral(ckks.ParametersLiteral{
		LogN:            logN,
		LogQ:            append([]int{scaleBits + 2}, slices.Repeat([]int{scaleBits}, maxLevel)...),
		LogP:            slices.Repeat([]int{specialBits}, special),
		Xs:              ring.Ternary{P: 2.0 / 3},
		LogDefaultScale: scaleBits,
	}))
	if params.LogQP() > secureLogModulus {
		check(fmt.Errorf("%d levels need %.0f bits, above the secure %d", maxLevel, params.LogQP(), secureLogModulus))
	}
	e := &engine{
		params: params,
		scale:  params.DefaultScale().Float64(),
		base:   ckks.NewEvaluator(params, nil),
		keygen: rlwe.NewKeyGenerator(params),
	}
	// At this scale the default encoder would work in big floats, which is slow and gains nothing here.
	e.base.Encoder = ckks.NewEncoder(params, doubleBits)
	e.secret = e.keygen.GenSecretKeyNew()
	// Limbs and special primes: two or three digits are the cheapest.
	for _, shape := range [][2]int{{2, 2}, {4, 2}, {6, 3}, {8, 4}, {10, 5}, {12, 6}, {14, 7}, {maxLevel + 1, special}} {
		e.tiers = append(e.tiers, &tier{levelQ: min(shape[0]-1, maxLevel), levelP: min(shape[1], special) - 1})
	}
	return e
}

func (t *tier) shape() rlwe.EvaluationKeyParameters {
	return rlwe.EvaluationKeyParameters{LevelQ: &t.levelQ, LevelP: &t.levelP}
}

// tierAt gives the cheapest tier for a level, with its relinearization key and those for the Galois elements.
func (e *engine) tierAt(level int, galois ...uint64) *tier {
	t := e.tiers[slices.IndexFunc(e.tiers, func(t *tier) bool { return t.levelQ >= level })]
	if t.keys == nil {
		e.offTheClock(func() {
			t.keys = rlwe.NewMemEvaluationKeySet(e.keygen.GenRelinearizationKeyNew(e.secret, t.shape()))
			t.eval = e.base.WithKey(t.keys)
		})
	}
	missing := func(element uint64) bool { return element != 1 && t.keys.GaloisKeys[element] == nil }
	if slices.ContainsFunc(galois, missing) {
		e.offTheClock(func() {
			for _, element := range galois {
				if missing(element) {
					t.keys.GaloisKeys[element] = e.keygen.GenGaloisKeyNew(element, e.secret, t.shape())
				}
			}
			t.eval = e.base.WithKey(t.keys)
		})
	}
	return t
}

// offTheClock runs work that a server does once for all its jobs: making keys and encoding public matrices.
func (e *engine) offTheClock(work func()) {
	start := time.Now()
	work()
	e.paused += time.Since(start)
}

// timed gives the seconds that work spent on the clock.
func (e *engine) timed(work func()) float64 {
	start, paused := time.Now(), e.paused
	work()
	return (time.Since(start) - (e.paused - paused)).Seconds()
}

func (e *engine) encrypt(values []float64, level int, scale float64) ciphertext {
	plain := ckks.NewPlaintext(e.params, level)
	plain.Scale = rlwe.NewScale(scale)
	check(e.base.Encode(values, plain))
	return must(rlwe.NewEncryptor(e.params, e.secret).EncryptNew(plain))
}

func (e *engine) decrypt(c ciphertext) []float64 {
	values := make([]float64, e.params.MaxSlots())
	check(e.base.Decode(rlwe.NewDecryptor(e.params, e.secret).DecryptNew(c), values))
	return values
}
