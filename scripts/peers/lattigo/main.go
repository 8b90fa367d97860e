// The Lattigo peer of the benchmarks: see docs/benchmarks.md. It prints one line of JSON.
//
//	lattigo [-log-n N] layer SCORES PROBABILITIES    both files hold little-endian doubles, row after row
//	lattigo [-log-n N] bootstrap SLOTS LEVELS
package main

import (
	"bytes"
	_ "embed"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
)

//go:embed plan.json
var planJSON []byte

const (
	// GiB at N = 2^16. Keys, matrices and ciphertexts leave room in both.
	layerHeap, bootstrapHeap = 9, 6
	// With values up to 1/messageRatio of q0, the sine is straight to 21 bits.
	messageRatio = 1 << 12
	repetitions  = 3
)

type report = map[string]any

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func main() {
	logN := flag.Int("log-n", secureLogN, "log2 of the ring degree; a smaller ring is insecure, and checks logic only")
	flag.Parse()
	runtime.GOMAXPROCS(1)

	var e *engine
	var result report
	switch args := flag.Args(); {
	case len(args) == 3 && args[0] == "layer":
		warmHeap(layerHeap, *logN)
		e, result = runLayer(*logN, args[1], args[2])
	case len(args) == 3 && args[0] == "bootstrap":
		warmHeap(bootstrapHeap, *logN)
		e, result = runBootstrap(*logN, must(strconv.Atoi(args[1])), must(strconv.Atoi(args[2])))
	default:
		check(errors.New("expected: layer SCORES PROBABILITIES, or: bootstrap SLOTS LEVELS"))
	}
	result["logModulus"] = math.Round(e.params.LogQP())
	result["version"] = lattigoVersion()
	check(json.NewEncoder(os.Stdout).Encode(result))
}

// warmHeap fixes the size of the heap and touches it once. A server that has run for a while takes no page faults,
// so the timed work must take none either.
func warmHeap(gibibytes, logN int) {
	size := gibibytes << (30 - secureLogN + logN)
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(int64(size))
	heap := make([]byte, size/100*95)
	for i := 0; i < len(heap); i += os.Getpagesize() {
		heap[i] = 1
	}
	runtime.GC()
}

func lattigoVersion() string {
	info, _ := debug.ReadBuildInfo()
	i := slices.IndexFunc(info.Deps, func(module *debug.Module) bool { return strings.Contains(module.Path, "lattigo") })
	return strings.TrimPrefix(info.Deps[i].Version, "v")
}

func runLayer(logN int, scoresFile, resultFile string) (*engine, report) {
	var p plan
	decoder := json.NewDecoder(bytes.NewReader(planJSON))
	// A step that this program does not know must not be skipped.
	decoder.DisallowUnknownFields()
	check(decoder.Decode(&p))

	e := newEngine(logN, p.maxLevel())
	slots := e.params.MaxSlots()
	rows := slots / 8
	raw := must(os.ReadFile(scoresFile))
	values := make([]float64, rows*p.Dim)
	if len(raw) != 8*len(values) {
		check(fmt.Errorf("expected %d rows of %d doubles, received %d bytes", rows, p.Dim, len(raw)))
	}
	must(binary.Decode(raw, binary.LittleEndian, values))
	index := func(item, slot int) int { return slot%rows*p.Dim + (item*slots+slot)/rows }

	wide := make([]ciphertext, len(values)/slots)
	for item := range wide {
		packed := make([]float64, slots)
		for slot := range packed {
			packed[slot] = values[index(item, slot)]
		}
		// At this scale the scores are the exponential's variable as they are.
		wide[item] = e.encrypt(packed, p.InputLevel, 4*e.scale/p.Width)
	}

	b := newBootstrapper(e, rows, 2*math.Pi*sumAmplitude/sumReach)
	seconds := e.timed(func() { wide = b.softmax(p, wide) })

	for item, c := range wide {
		for slot, value := range e.decrypt(c) {
			values[index(item, slot)] = value
		}
	}
	check(os.WriteFile(resultFile, must(binary.Append(nil, binary.LittleEndian, values)), 0o600))
	return e, report{"layerSeconds": seconds, "bootstraps": b.count, "bootstrapSeconds": b.seconds}
}

// runBootstrap leaves so many levels to spend before the next bootstrap has to start.
func runBootstrap(logN, slots, levels int) (*engine, report) {
	at := target{toCoeffsDepth + levels, math.Exp2(scaleBits)}
	e := newEngine(logN, at.level+bootstrapDepth)
	b := newBootstrapper(e, slots, messageRatio)
	random := rand.New(rand.NewPCG(1, 1))
	values := make([]float64, 0, e.params.MaxSlots())
	for range slots {
		values = append(values, 2*random.Float64()-1)
	}
	values = slices.Repeat(values, cap(values)/slots)
	input := e.encrypt(values, toCoeffsDepth, e.scale)

	var output ciphertext
	seconds := make([]float64, repetitions)
	for i := range seconds {
		seconds[i] = e.timed(func() { output = e.rescale(b.run(input, messageRatio/(2*math.Pi), at)) })
	}
	worst := 0.0
	for slot, value := range e.decrypt(output) {
		worst = max(worst, math.Abs(value-values[slot]))
	}
	return e, report{
		"seconds":    slices.Min(seconds),
		"slots":      slots,
		"worstBits":  -math.Log2(worst),
		"levelsLeft": output.Level() - toCoeffsDepth,
	}
}
