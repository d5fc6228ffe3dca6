package counters

import (
	"errors"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// The program is a tc classifier for MPLS packets. A label that is popped to lo
// comes in again there, so the top label is the one that it acts on. It never
// drops a packet: it only foresees what mpls_forward, in net/mpls/af_mpls.c,
// is about to do.

// Offsets in struct __sk_buff, which the kernel never changes. At ingress, len
// includes the link's header, whatever that is, and wire_len does not
// (sch_handle_ingress in net/core/dev.c).
const (
	skbLen         = 0
	skbPacketType  = 4
	skbProtocol    = 16
	skbHasVLAN     = 20
	skbData        = 76
	skbDataEnd     = 80
	skbWireLen     = 160
	skbGSOSegments = 164
	skbGSOSize     = 176
)

// A label stack entry (RFC 3032 §2.1).
const (
	entrySize       = 4
	entryLabelShift = 12
	entryBottom     = 0x100
	entryLives      = 0xfe // the bits of a TTL above 1
)

// The registers that calls leave alone.
const (
	regSKB   = asm.R6
	regEntry = asm.R7 // the top label stack entry
	regBytes = asm.R8 // what to add to the label's count
	regRule  = asm.R9

	// Between parsing and counting, regBytes is free to hold a pointer.
	regValue = regBytes
	// Once the packet has been inspected, regEntry is what to add to the count of packets.
	regPackets = regEntry
)

// The program's variables, as offsets from the frame pointer. Without CAP_PERFMON,
// Linux 6.1 refuses a narrow write to eight bytes whose first a register was stored
// in. So the variables of four bytes are in the second half of theirs.
const (
	varLabel   = -4  // the label whose rule applies
	varKey     = -12 // a key for a map, or a word on its way from the packet
	varStack   = -20 // the length of the label stack
	varLength  = -28 // the packet's length on the wire, from the top label on
	varOffset  = -36 // the length of the link's header
	varNow     = -48
	varHeader  = varNow - headerSize // the start of the IP packet, or zeros
	varScratch = varHeader - scratchSize

	headerSize  = 80
	scratchSize = 64
)

const license = "Apache-2.0"

type code = asm.Instructions

// at is a place to jump to. The verifier removes the instruction.
func at(name string) asm.Instruction {
	return asm.Instruction{OpCode: asm.Ja.Op(asm.ImmSource)}.WithSymbol(name)
}

// address points a register at a variable.
func address(r asm.Register, variable int32) code {
	return code{asm.Mov.Reg(r, asm.RFP), asm.Add.Imm(r, variable)}
}

// zero clears variables.
func zero(variable, size int16) code {
	c := code{asm.Mov.Imm(asm.R1, 0)}
	for offset := int16(0); offset < size; offset += 8 {
		c = append(c, asm.StoreMem(asm.RFP, variable+offset, asm.R1, asm.DWord))
	}
	return c
}

// lookup points R0 at a map's value, or makes it 0.
func lookup(m *ebpf.Map, key int32) code {
	return append(address(asm.R2, key), asm.LoadMapPtr(asm.R1, m.FD()), asm.FnMapLookupElem.Call())
}

// insert adds an entry to a map, unless it has one.
func insert(m *ebpf.Map, key, value int32) code {
	return slices.Concat(address(asm.R2, key), address(asm.R3, value), code{
		asm.LoadMapPtr(asm.R1, m.FD()),
		asm.Mov.Imm(asm.R4, int32(ebpf.UpdateNoExist)),
		asm.FnMapUpdateElem.Call(),
	})
}

// add adds a register to a field of the value at R0. The value is the CPU's
// own, so this need not be atomic.
func add(field int16, amount asm.Register) code {
	return code{
		asm.LoadMem(asm.R1, asm.R0, field, asm.DWord),
		asm.Add.Reg(asm.R1, amount),
		asm.StoreMem(asm.R0, field, asm.R1, asm.DWord),
	}
}

// read copies R4 bytes into a variable, from R2 bytes after the start of the
// top label. R0 is 0 if they were there; if not, the variable is zeros.
func read(variable int32) code {
	const fromNetworkHeader = 1 // BPF_HDR_START_NET
	return append(address(asm.R3, variable),
		asm.Mov.Reg(asm.R1, regSKB),
		asm.Mov.Imm(asm.R5, fromNetworkHeader),
		asm.FnSkbLoadBytesRelative.Call(),
	)
}

// readEntry puts the label stack entry at a depth in R0, or 0 if the packet ends before it.
func readEntry(depth int32) code {
	return slices.Concat(code{asm.Mov.Imm(asm.R2, depth*entrySize), asm.Mov.Imm(asm.R4, entrySize)}, read(varKey), code{
		asm.LoadMem(asm.R0, asm.RFP, varKey, asm.Word),
		asm.HostTo(asm.BE, asm.R0, asm.Word),
	})
}

// findRule sets varLabel and regRule from the entry in R0.
func (t *tables) findRule() code {
	return slices.Concat(code{
		asm.RSh.Imm32(asm.R0, entryLabelShift),
		asm.StoreMem(asm.RFP, varLabel, asm.R0, asm.Word),
	}, lookup(t.rules, varLabel), code{
		asm.JEq.Imm(asm.R0, 0, "done"),
		asm.LoadMem(regRule, asm.R0, 0, asm.DWord),
	})
}

// loadTop puts the top label stack entry in R0, given the length of the link's
// header in R7. With direct, it makes no call for an Ethernet or a plain tunnel.
func loadTop(direct bool) (c code) {
	const ethernet = 14
	if direct {
		c = code{
			asm.LoadMem(asm.R1, regSKB, skbData, asm.Word),
			asm.LoadMem(asm.R2, regSKB, skbDataEnd, asm.Word),
			asm.Mov.Reg(asm.R3, asm.R1),
			asm.Add.Imm(asm.R3, ethernet+entrySize),
			asm.JGT.Reg(asm.R3, asm.R2, "load by a call"),
			asm.LoadMem(asm.R0, asm.R1, ethernet, asm.Word),
			asm.JEq.Imm(asm.R7, ethernet, "loaded directly"),
			asm.JNE.Imm(asm.R7, 0, "load by a call"),
			asm.LoadMem(asm.R0, asm.R1, 0, asm.Word),
			at("loaded directly"),
			asm.HostTo(asm.BE, asm.R0, asm.Word),
			asm.Ja.Label("loaded"),
		}
	}
	// This load also reaches a label that the driver has left in a page fragment.
	return append(c, at("load by a call"), asm.LoadInd(asm.R0, asm.R7, 0, asm.Word), at("loaded"))
}

// onlyMPLS does what a filter's protocol does, for tcx, which gives the program every
// packet. A frame with a VLAN tag comes in again on the VLAN's interface.
func onlyMPLS() code {
	return code{
		asm.LoadMem(asm.R2, asm.R1, skbProtocol, asm.Word),
		asm.JNE.Imm(asm.R2, int32(sr.NetworkOrder(unix.ETH_P_MPLS_UC)), "done"),
		asm.LoadMem(asm.R2, asm.R1, skbHasVLAN, asm.Word),
		asm.JNE.Imm(asm.R2, 0, "done"),
	}
}

// triage is all that most packets meet before they are counted.
func (t *tables) triage(direct bool) code {
	const packetHost = 0
	return slices.Concat(code{
		// The kernel does not forward a frame that is addressed to someone else.
		asm.Mov.Reg(regSKB, asm.R1),
		asm.LoadMem(asm.R2, regSKB, skbPacketType, asm.Word),
		asm.JNE.Imm(asm.R2, packetHost, "done"),
		asm.LoadMem(regBytes, regSKB, skbWireLen, asm.Word),
		asm.JLT.Imm(regBytes, entrySize, "done"), // a load that failed would end the program with a verdict
		asm.LoadMem(asm.R2, regSKB, skbGSOSize, asm.Word),
		asm.JNE.Imm(asm.R2, 0, "several"),
		asm.LoadMem(asm.R7, regSKB, skbLen, asm.Word),
		asm.Sub.Reg(asm.R7, regBytes),
	}, loadTop(direct), code{
		asm.Mov.Reg(regEntry, asm.R0),
	}, t.findRule(), code{
		asm.JSet.Imm(regEntry, entryLives, "alive"),
		asm.Ja.Label("inspect"),
		at("alive"),
		asm.JEq.Imm(regRule, 0, "done"),
		asm.Mov.Reg(asm.R1, regRule),
		asm.RSh.Imm(asm.R1, ruleLengthShift),
		asm.JGT.Reg(regBytes, asm.R1, "inspect"),
		asm.JSet.Imm(regRule, ruleHeld, "inspect"),
		asm.JSet.Imm(regEntry, entryBottom, "ordinary"),
		asm.JSet.Imm(regRule, rulePopNull, "inspect"),
		at("ordinary"),
		asm.Mov.Imm(regPackets, 1),
	})
}

// count adds regPackets and regBytes to the label's count, and ends the program.
func (t *tables) count() code {
	return slices.Concat(code{
		at("count"),
		asm.JSet.Imm(regRule, ruleHasSlot, "in its slot"),
	}, lookup(t.counts, varLabel), code{
		asm.Ja.Label("add"),
		at("in its slot"),
		asm.LoadMem(asm.R1, asm.RFP, varLabel, asm.Word),
		asm.And.Imm(asm.R1, slots-1),
		asm.StoreMem(asm.RFP, varLabel, asm.R1, asm.Word),
	}, lookup(t.slots, varLabel), code{
		at("add"),
		asm.JEq.Imm(asm.R0, 0, "done"),
	}, add(0, regPackets), add(8, regBytes), done())
}

// done ends a program without a verdict.
func done() code {
	const carryOn = -1 // TC_ACT_UNSPEC and TCX_NEXT: on to the next filter, as if we were not there
	return code{at("done"), asm.Mov.Imm(asm.R0, carryOn), asm.Return()}
}

// several begins on packets that a virtual link has handed over as one. Newer
// kernels add their headers to wire_len, so it does not tell where the label is.
func (t *tables) several() code {
	return slices.Concat(code{at("several")}, readEntry(0), code{asm.Mov.Reg(regEntry, asm.R0)}, t.findRule())
}

// program loads the program. The agent lacks CAP_PERFMON, without which older
// kernels refuse pointers into the packet, so there it does without them.
func (t *tables) program(forTCX bool) (p *ebpf.Program, err error) {
	var first code
	if forTCX {
		first = onlyMPLS()
	}
	for _, direct := range []bool{true, false} {
		p, err = ebpf.NewProgram(&ebpf.ProgramSpec{
			Name: "epe_count", Type: ebpf.SchedCLS, License: license,
			Instructions: slices.Concat(first, t.triage(direct), t.count(), t.several(), t.inspect()),
		})
		if !errors.Is(err, unix.EACCES) {
			break
		}
	}
	return p, err
}
