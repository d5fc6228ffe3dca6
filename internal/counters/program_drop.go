package counters

import (
	"slices"

	"github.com/cilium/ebpf/asm"
)

// The rate limit on the dropped packets that go to the agent. Each sender has a
// limit of its own too, so that one that never listens cannot silence the
// answers to all others.
const (
	burst       = 200
	senderBurst = 20
	senderShare = 10 // a sender gets one part in so many of the rate
)

// A limit is the value in the limit map. Both fields are nanoseconds.
type limit struct {
	Due      uint64 // when the next packet would be due, had there been no bursts
	Interval uint64 // between packets, or 0 to let none through
}

// Offsets in a limit. A value in the senders map is only Due.
const (
	limitDue = 8 * iota
	limitInterval
	limitSize
)

// Offsets in a record of the dropped ring.
const (
	recordLabel = 4 * iota
	recordReason
	recordLength
	recordPacket

	// recordRoom is enough for the deepest stack and all that ICMPv6 can quote.
	recordRoom = maxDepth*entrySize + 1280
)

// goldenRatio spreads the bits of what it multiplies.
const goldenRatio = -0x61c8864680b583eb

// findTally points R0 at the label's tally, or jumps to failed.
func (t *tables) findTally(place, failed string) code {
	return slices.Concat(lookup(t.tallies, varLabel), code{
		asm.JNE.Imm(asm.R0, 0, "tally "+place),
	}, zero(varScratch, tallySize), insert(t.tallies, varLabel, varScratch), lookup(t.tallies, varLabel), code{
		asm.JEq.Imm(asm.R0, 0, failed),
		at("tally " + place),
	})
}

// recordDrop tallies a packet that the kernel will drop, and gives its first
// bytes to the agent. The reason is in regEntry, as an offset in a tally.
func (t *tables) recordDrop() code {
	const dontFragment = 0x40
	return slices.Concat(code{
		asm.JEq.Imm(regRule, 0, "tallied"),
	}, t.findTally("of drops", "tallied"), packets(asm.R2, "dropped"), code{
		asm.JEq.Imm(regEntry, tallyExpired, "tally expired"),
		asm.JEq.Imm(regEntry, tallyMaybeTooBig, "tally maybe"),
	}, add(tallyTooBig, asm.R2), code{
		asm.Ja.Label("tallied"),
		at("tally maybe"),
	}, add(tallyMaybeTooBig, asm.R2), code{
		asm.Ja.Label("tallied"),
		at("tally expired"),
	}, add(tallyExpired, asm.R2), code{
		at("tallied"),

		// R2 becomes the sender. One that has not set DF expects no answer to its packet's size.
	}, byVersion("sender", code{
		asm.LoadMem(asm.R2, asm.RFP, varHeader+ip4Source, asm.Word),
		asm.JEq.Imm(regEntry, tallyExpired, "answerable"),
		asm.LoadMem(asm.R1, asm.RFP, varHeader+ip4Flags, asm.Byte),
		asm.JSet.Imm(asm.R1, dontFragment, "answerable"),
		asm.Ja.Label("inspected"),
		at("answerable"),
	}, code{
		asm.LoadMem(asm.R2, asm.RFP, varHeader+ip6Source, asm.DWord),
		asm.LoadMem(asm.R1, asm.RFP, varHeader+ip6Source+8, asm.DWord),
		asm.Xor.Reg(asm.R2, asm.R1),
		asm.Mov.Reg(asm.R1, asm.R2),
		asm.RSh.Imm(asm.R1, 32),
		asm.Xor.Reg(asm.R2, asm.R1),
	}, "inspected"), t.limitRate(), t.handOver())
}

// limitRate goes on only if the sender in R2, and all senders together, are
// within the rate. CPUs that race here let a few more packets through.
func (t *tables) limitRate() code {
	// R0 points at the time that is due, R3 is the interval, and R4 is now.
	pace := func(place string, burst int32) code {
		return code{
			asm.LoadMem(asm.R1, asm.R0, limitDue, asm.DWord),
			asm.JGE.Reg(asm.R1, asm.R4, place),
			asm.Mov.Reg(asm.R1, asm.R4),
			at(place),
			asm.Add.Reg(asm.R1, asm.R3),
			asm.Mul.Imm(asm.R3, burst),
			asm.Add.Reg(asm.R3, asm.R4),
			asm.JGT.Reg(asm.R1, asm.R3, "inspected"),
			asm.StoreMem(asm.R0, limitDue, asm.R1, asm.DWord),
		}
	}
	return slices.Concat(code{
		asm.LoadImm(asm.R1, goldenRatio, asm.DWord),
		asm.Mul.Reg(asm.R2, asm.R1),
		asm.RSh.Imm(asm.R2, 64-senderBits),
		asm.StoreMem(asm.RFP, varKey, asm.R2, asm.Word),
		asm.FnKtimeGetCoarseNs.Call(),
		asm.StoreMem(asm.RFP, varNow, asm.R0, asm.DWord),
	}, lookup(t.senders, varKey), code{
		asm.JEq.Imm(asm.R0, 0, "inspected"),
		asm.LoadMem(asm.R4, asm.RFP, varNow, asm.DWord),
		asm.LoadMapValue(asm.R5, t.limit.FD(), 0),
		asm.LoadMem(asm.R3, asm.R5, limitInterval, asm.DWord),
		asm.JEq.Imm(asm.R3, 0, "inspected"),
		asm.Mul.Imm(asm.R3, senderShare),
	}, pace("pace the sender", senderBurst), code{
		asm.Mov.Reg(asm.R0, asm.R5),
		asm.LoadMem(asm.R3, asm.R5, limitInterval, asm.DWord),
	}, pace("pace all", burst))
}

// handOver puts the packet's first bytes in the ring, if there is room.
func (t *tables) handOver() code {
	return code{
		asm.LoadMapPtr(asm.R1, t.dropped.FD()),
		asm.Mov.Imm(asm.R2, recordPacket+recordRoom),
		asm.Mov.Imm(asm.R3, 0),
		asm.FnRingbufReserve.Call(),
		asm.JEq.Imm(asm.R0, 0, "inspected"),
		asm.Mov.Reg(regValue, asm.R0),
		asm.LoadMem(asm.R1, asm.RFP, varLabel, asm.Word),
		asm.StoreMem(regValue, recordLabel, asm.R1, asm.Word),
		asm.StoreMem(regValue, recordReason, regEntry, asm.Word),

		// The verifier wants a length from 1 to the room that there is.
		asm.LoadMem(asm.R4, asm.RFP, varLength, asm.Word),
		asm.Sub.Imm32(asm.R4, 1),
		asm.JLT.Imm(asm.R4, recordRoom, "copy"),
		asm.Mov.Imm(asm.R4, recordRoom-1),
		at("copy"),
		asm.Add.Imm(asm.R4, 1),
		asm.StoreMem(regValue, recordLength, asm.R4, asm.Word),
		asm.Mov.Reg(asm.R1, regSKB),
		asm.LoadMem(asm.R2, asm.RFP, varOffset, asm.Word),
		asm.Mov.Reg(asm.R3, regValue),
		asm.Add.Imm(asm.R3, recordPacket),
		asm.FnSkbLoadBytes.Call(), // if it fails, it leaves zeros, which get no answer
		asm.Mov.Reg(asm.R1, regValue),
		asm.Mov.Imm(asm.R2, 0),
		asm.FnRingbufSubmit.Call(),
	}
}
