// Package registers reads the changes and pins that BMv2 keeps in registers. Its P4Runtime server
// cannot, so p4/include/inspect.p4 answers packet-outs with them. Only a primary can send those.
//
// Start with read.go. state.go makes changes and pins of the registers' values.
package registers

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/steer"
)

// Switch is a primary's session.
type Switch interface {
	PacketOut(payload []byte) error
	PacketsIn() <-chan []byte
}

// register is as in p4/include/inspect.p4.
type register struct {
	number byte
	// perAnswer of its size values come in one answer.
	perAnswer, size int
}

var (
	cells      = register{0, 16, cellCount}
	pinSlots   = register{1, 16, pinCount}
	cellOwners = register{2, 4, contentBuckets * contentWays}
	unplaced   = register{3, 1, 1 << steer.SliceBits}
	pinFlows   = register{4, 1, pinCount}
)

const (
	// experimentalType is IEEE 802's Ethernet type for local use.
	experimentalType = 0x88b5
	// An answer is the request, the switch's clock, a flow, and 16 words.
	requestBytes = 14
	flowAt       = requestBytes + 4
	wordsAt      = flowAt + 37
	wordBytes    = 10
	answerBytes  = wordsAt + 16*wordBytes
	// inFlight requests fit BMv2's queues beside traffic.
	inFlight = 16
	// A switch without a CPU port gives no sign of it. A busy one may drop an answer.
	answerTime = 3 * time.Second
)

// Reader reads one switch. The switch goes on forwarding, so what it reads is of no one instant.
type Reader struct {
	Switch Switch
	// now is the latest time on the switch's clock, in its seconds.
	now      uint32
	answered bool
}

// read returns the words at some indexes of a register.
func (r *Reader) read(ctx context.Context, reg register, indexes []int) (map[int][]byte, error) {
	var firsts []int
	for _, index := range indexes {
		// No answer may reach past the register's end.
		firsts = append(firsts, min(index-index%reg.perAnswer, reg.size-reg.perAnswer))
	}
	slices.Sort(firsts)
	words := map[int][]byte{}
	for batch := range slices.Chunk(slices.Compact(firsts), inFlight) {
		if err := r.readBatch(ctx, reg, batch, words); err != nil {
			return nil, err
		}
	}
	return words, nil
}

func (r *Reader) readBatch(ctx context.Context, reg register, firsts []int, words map[int][]byte) error {
	waiting := map[[requestBytes]byte]int{}
	for _, first := range firsts {
		var request [requestBytes]byte
		binary.BigEndian.PutUint32(request[2:], uint32(first))
		request[11] = reg.number
		binary.BigEndian.PutUint16(request[12:], experimentalType)
		if err := r.Switch.PacketOut(request[:]); err != nil {
			return err
		}
		waiting[request] = first
	}
	for len(waiting) > 0 {
		answer, err := r.receive(ctx)
		if err != nil {
			return err
		}
		first, awaited := waiting[[requestBytes]byte(answer)]
		if !awaited {
			continue
		}
		delete(waiting, [requestBytes]byte(answer))
		r.now, r.answered = binary.BigEndian.Uint32(answer[requestBytes:]), true
		for i := range reg.perAnswer {
			words[first+i] = answer[wordsAt+i*wordBytes:][:wordBytes]
		}
		if reg == pinFlows {
			words[first] = answer[flowAt:wordsAt]
		}
	}
	return nil
}

func (r *Reader) receive(ctx context.Context) ([]byte, error) {
	timeout := time.After(answerTime)
	for {
		select {
		case answer := <-r.Switch.PacketsIn():
			if len(answer) >= answerBytes {
				return answer, nil
			}
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-timeout:
			if r.answered {
				return nil, errors.New("the switch has stopped answering for its registers; it may be overloaded")
			}
			return nil, fmt.Errorf("%w; BMv2 needs '-- --cpu-port 510'", inspect.ErrUnsupported)
		}
	}
}

// span lists the indexes from first up to, not including, end.
func span(first, end int) (indexes []int) {
	for i := first; i < end; i++ {
		indexes = append(indexes, i)
	}
	return indexes
}

// low returns the last 64 bits of a word.
func low(word []byte) uint64 { return binary.BigEndian.Uint64(word[wordBytes-8:]) }
