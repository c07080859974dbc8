// Package worth keeps the copies that save the network most for their room. The
// object's home sends each copy's value, which decays until the next update.
//
// Start with cache.go, which admits and evicts. fading.go has the arithmetic of decay.
package worth

import "math"

// Time follows the requests and not the clock, so that nothing fades in a quiet
// hour and the same lives suit any cache. It may wrap around.
type Time uint32

// Turnover is the time in which the clients ask for as many bytes as all caches hold.
const Turnover Time = 1 << 12

// Lives are the times, in turnovers, in which the parts of a Fading fall to 1/e.
// The short ones follow bursts and what is new, and the long ones rank what is steady.
var Lives = [...]float32{1.0 / 32, 1.0 / 3, 3, 32}

// Fading is an amount in parts, each of which fades with one of the Lives.
type Fading [len(Lives)]float32

// Decay returns the share of each part that is left after a time.
func Decay(elapsed Time) (left Fading) {
	if elapsed >= 1<<(2*digitBits) {
		return Fading{}
	}
	return decays[0][elapsed%(1<<digitBits)].Times(decays[1][elapsed>>digitBits])
}

// digitBits splits a time in two. Beyond both digits, the longest life has left next to nothing.
const digitBits = 11

// decays holds Decay for each value of each digit, since an eviction needs it 32 times.
var decays = func() (d [2][1 << digitBits]Fading) {
	for digit := range d {
		for i := range d[digit] {
			turnovers := float64(i<<(digit*digitBits)) / float64(Turnover)
			for k, life := range Lives {
				if left := math.Exp(-turnovers / float64(life)); left > 1e-15 { // smaller floats are slow
					d[digit][i][k] = float32(left)
				}
			}
		}
	}
	return d
}()

// The methods spell their parts out, since a loop would keep the array out of registers.

// Times multiplies part by part.
func (f Fading) Times(g Fading) Fading {
	return [4]float32{f[0] * g[0], f[1] * g[1], f[2] * g[2], f[3] * g[3]}
}

// Add adds factor × g.
func (f *Fading) Add(factor float32, g *Fading) {
	f[0] += factor * g[0]
	f[1] += factor * g[1]
	f[2] += factor * g[2]
	f[3] += factor * g[3]
}

// Sum is the whole amount.
func (f Fading) Sum() float32 { return f[0] + f[1] + f[2] + f[3] }

// A value is judged by its mean over a time to come, in turnovers. The next victim
// is the copy least needed soon. But what goes for a newcomer comes back only with a
// miss, so a short burst must not displace what is steady.
var imminent, lasting = meanOver(0.1), meanOver(2)

func meanOver(horizon float32) (share Fading) {
	for k, life := range Lives {
		share[k] = life / (life + horizon)
	}
	return share
}

// Lasting is the value by which a newcomer is admitted.
func (f Fading) Lasting() float32 { return f.Times(lasting).Sum() }
