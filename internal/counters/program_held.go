package counters

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/cilium/ebpf/asm"
)

// A label that has lost its exit may fall back to an IP lookup, and that may lead
// to the headend that steers the packet here again. To find such a loop, the
// program keeps one sample packet for each destination under a held label. If
// the sample comes again with another TTL, the destination loops, and its
// packets are not fresh traffic: neither those that follow, nor those that have
// been counted since the sample was taken.

const (
	// sampleLife must be longer than a lap of the loop.
	sampleLife = 500 * time.Millisecond
	// loopMemory is how long a destination is taken to loop after the last proof.
	// It spans several samples, as a loop that fills its links loses some.
	loopMemory = 4 * time.Second
	// pipeTTL is far above the TTL of most packets that have crossed a few routers.
	// A headend that does not copy the TTL to its labels, and an egress that copies it
	// back, give a packet the same TTL near 255 on every lap, so that it never ends.
	pipeTTL = 224
)

// Offsets in a key of the destinations map.
const (
	destinationAddress = 0
	destinationLabel   = 16
	destinationKeySize = 24
)

// Offsets in a value of the destinations map. Times are the kernel's, in nanoseconds.
const (
	destinationSample      = 8 * iota // a hash of the packet
	destinationSampleTTL              // its TTL
	destinationSampleUntil            // when to take another
	destinationUnproven               // the packets counted as fresh since the sample
	destinationLoopsUntil
	destinationSize
)

// watchHeld tallies a packet under a held label as fresh or as looped.
func (t *tables) watchHeld() code {
	const key, value = varScratch + destinationSize, varScratch
	move := func(to, from int16, size asm.Size) code {
		return code{asm.LoadMem(asm.R1, asm.RFP, from, size), asm.StoreMem(asm.RFP, to, asm.R1, size)}
	}
	return slices.Concat(code{
		asm.JSet.Imm(regRule, ruleHeld, "held"),
		asm.Ja.Label("watched"),
		at("held"),
		asm.FnKtimeGetCoarseNs.Call(),
		asm.StoreMem(asm.RFP, varNow, asm.R0, asm.DWord),
	}, zero(varScratch, destinationSize+destinationKeySize), move(key+destinationLabel, varLabel, asm.Word),

		// The TTL moves to regEntry, and what routers change is cleared for the hash.
		byVersion("destination", slices.Concat(
			move(key+destinationAddress, varHeader+ip4Destination, asm.Word),
			code{asm.LoadMem(regEntry, asm.RFP, varHeader+ip4TTL, asm.Byte)},
			clearBits(varHeader, 0x00ff_0000_0000_0000),   // DSCP and ECN
			clearBits(varHeader+8, 0xff00_ffff_0000_0000), // the TTL and the checksum
		), slices.Concat(
			move(key+destinationAddress, varHeader+ip6Destination, asm.DWord),
			move(key+destinationAddress+8, varHeader+ip6Destination+8, asm.DWord),
			code{asm.LoadMem(regEntry, asm.RFP, varHeader+ip6HopLimit, asm.Byte)},
			clearBits(varHeader, 0x0ff0_0000_0000_00ff), // the traffic class and the hop limit
		), "fresh"),

		lookup(t.destinations, key), code{
			asm.JNE.Imm(asm.R0, 0, "known destination"),
		}, insert(t.destinations, key, value), lookup(t.destinations, key), code{
			asm.JEq.Imm(asm.R0, 0, "fresh"),
			at("known destination"),
		}, hashHeader(), compareWithSample(), code{
			// regBytes is what to add to the fresh packets, and regEntry to the looped ones.
			at("fresh"),
			asm.Mov.Imm(regBytes, 1),
			asm.Mov.Imm(regEntry, 0),
			at("judged"),
		}, t.findTally("of held traffic", "watched"), add(tallyFresh, regBytes), add(tallyLooped, regEntry), code{
			at("watched"),
		})
}

// clearBits clears some bits in eight bytes of a variable. The bits are in the order of the wire.
func clearBits(variable int16, bits uint64) code {
	mask := binary.NativeEndian.Uint64(binary.BigEndian.AppendUint64(nil, ^bits))
	return code{
		asm.LoadMem(asm.R1, asm.RFP, variable, asm.DWord),
		asm.LoadImm(asm.R2, int64(mask), asm.DWord),
		asm.And.Reg(asm.R1, asm.R2),
		asm.StoreMem(asm.RFP, variable, asm.R1, asm.DWord),
	}
}

// hashHeader puts a hash of varHeader in R2.
func hashHeader() code {
	c := code{asm.Mov.Imm(asm.R2, 1), asm.LoadImm(asm.R3, goldenRatio, asm.DWord)}
	for offset := int16(0); offset < headerSize; offset += 8 {
		c = append(c,
			asm.LoadMem(asm.R1, asm.RFP, varHeader+offset, asm.DWord),
			asm.Xor.Reg(asm.R2, asm.R1),
			asm.Mul.Reg(asm.R2, asm.R3),
			asm.Mov.Reg(asm.R1, asm.R2),
			asm.RSh.Imm(asm.R1, 32),
			asm.Xor.Reg(asm.R2, asm.R1),
		)
	}
	return c
}

// compareWithSample has the destination in R0, the packet's hash in R2 and its
// TTL in regEntry. It goes on to what follows if the packet is fresh.
func compareWithSample() code {
	const now, loopsUntil = asm.R4, asm.R5
	setFromNow := func(field int16, d time.Duration) code {
		return code{
			asm.LoadImm(asm.R1, d.Nanoseconds(), asm.DWord),
			asm.Add.Reg(asm.R1, now),
			asm.StoreMem(asm.R0, field, asm.R1, asm.DWord),
		}
	}
	forgetUnproven := code{asm.Mov.Imm(asm.R1, 0), asm.StoreMem(asm.R0, destinationUnproven, asm.R1, asm.DWord)}
	return slices.Concat(code{
		asm.LoadMem(now, asm.RFP, varNow, asm.DWord),
		asm.LoadMem(loopsUntil, asm.R0, destinationLoopsUntil, asm.DWord),
		asm.Mov.Imm(regBytes, 0),
		asm.LoadMem(asm.R1, asm.R0, destinationSampleUntil, asm.DWord),
		asm.JGE.Reg(now, asm.R1, "new sample"),
		asm.LoadMem(asm.R1, asm.R0, destinationSample, asm.DWord),
		asm.JNE.Reg(asm.R1, asm.R2, "no proof"),
		asm.LoadMem(asm.R1, asm.R0, destinationSampleTTL, asm.DWord),
		asm.JNE.Reg(asm.R1, regEntry, "proof"),
		asm.JLT.Imm(regEntry, pipeTTL, "no proof"),
		asm.JGE.Reg(now, loopsUntil, "no proof"),

		at("proof"),
		asm.LoadMem(asm.R1, asm.R0, destinationUnproven, asm.DWord),
		asm.Sub.Reg(regBytes, asm.R1),
	}, forgetUnproven, setFromNow(destinationLoopsUntil, loopMemory), code{
		at("looped"),
		asm.Mov.Imm(regEntry, 1),
		asm.Ja.Label("judged"),

		at("new sample"),
		asm.StoreMem(asm.R0, destinationSample, asm.R2, asm.DWord),
		asm.StoreMem(asm.R0, destinationSampleTTL, regEntry, asm.DWord),
	}, forgetUnproven, setFromNow(destinationSampleUntil, sampleLife), code{
		at("no proof"),
		asm.JLT.Reg(now, loopsUntil, "looped"),
		asm.Mov.Imm(asm.R1, 1),
		asm.Add.Imm(asm.R0, destinationUnproven),
		asm.StoreXAdd(asm.R0, asm.R1, asm.DWord), // all CPUs share this value
	})
}
