//go:build linux

package bench

import (
	"bytes"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"slices"

	"huecache/internal/inputs/input"
)

// Keys is a distribution of keys.
type Keys string

// The distributions.
const (
	Uniform Keys = "uniform"
	Zipf    Keys = "zipf"
	// Listed is the order of a file.
	Listed Keys = "file"
)

// sequenceOf draws the numbers of some keys. It draws so many that a key's return tells
// the CPU nothing.
func sequenceOf(entries int, next func(random *rand.Rand, i int) int) []uint32 {
	length := 1 << 20
	for length < min(4*entries, maxKeys) {
		length *= 2
	}
	random, sequence := rand.New(rand.NewPCG(uint64(entries), 1)), make([]uint32, length)
	for i := range sequence {
		sequence[i] = uint32(next(random, i))
	}
	return sequence
}

func uniformKeys(entries int) []uint32 {
	return sequenceOf(entries, func(random *rand.Rand, _ int) int { return random.IntN(entries) })
}

func keysInOrder(entries int) []uint32 {
	return sequenceOf(entries, func(_ *rand.Rand, i int) int { return i % entries })
}

// zipfKeys takes any exponent, where rand.Zipf needs one above 1.
func zipfKeys(entries int, exponent float64) []uint32 {
	cumulative, total := make([]float64, entries), 0.0
	for rank := range cumulative {
		total += math.Pow(float64(rank+1), -exponent)
		cumulative[rank] = total
	}
	return sequenceOf(entries, func(random *rand.Rand, _ int) int {
		rank, _ := slices.BinarySearch(cumulative, random.Float64()*total)
		return rank
	})
}

// KeyList is a file's keys in their order, numbered by their first appearance.
type KeyList struct {
	Numbers  []uint32
	Distinct int
}

// repeated starts the list again until it has the length of a sequence.
func (l *KeyList) repeated() []uint32 {
	return sequenceOf(max(l.Distinct, (len(l.Numbers)+3)/4), func(_ *rand.Rand, i int) int {
		return int(l.Numbers[i%len(l.Numbers)])
	})
}

// ReadKeys reads a key or a URL from each line that is neither blank nor a comment. It
// stops after MaxEntries of them.
func ReadKeys(path string, options input.Options) (*KeyList, error) {
	f, err := input.Open(path, options)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	list, numbers := new(KeyList), map[string]uint32{}
	for len(list.Numbers) < maxKeys {
		line, at, err := f.Line()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		if bytes.IndexByte(line, 0) >= 0 {
			return nil, f.Errorf(at, "is not text; give a key or a URL on each line, or a capture to --pcap")
		}
		key := bytes.TrimSpace(line)
		if len(key) == 0 || key[0] == '#' {
			continue
		}
		number, known := numbers[string(key)]
		if !known {
			number = uint32(len(numbers))
			numbers[string(key)] = number
		}
		list.Numbers = append(list.Numbers, number)
	}
	if len(numbers) == 0 {
		return nil, f.Errorf(0, "has no keys; give a key or a URL on each line")
	}
	list.Distinct = len(numbers)
	return list, nil
}
