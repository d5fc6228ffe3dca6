package counters

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// maxDepth is the deepest label stack under which the program finds the IP header.
const maxDepth = sr.MaxStack

// Offsets in the IPv4 and IPv6 headers.
const (
	ip4Length      = 2
	ip4Flags       = 6
	ip4TTL         = 8
	ip4Protocol    = 9
	ip4Source      = 12
	ip4Destination = 16
	ip4Size        = 20

	ip6Length      = 4
	ip6NextHeader  = 6
	ip6HopLimit    = 7
	ip6Source      = 8
	ip6Destination = 24
	ip6Size        = 40
)

// inspect is for the packets that need more than counting: those that have
// expired, may be too big, may have explicit null, or are under a held label.
func (t *tables) inspect() code {
	return slices.Concat(code{
		at("inspect"),
		asm.JNE.Imm(regRule, 0, "ours"),
		asm.JSet.Imm(regEntry, entryLives|entryBottom, "done"),
		at("ours"),
	}, pullHeaders(), t.underExpired(), findHeader(), measure(), code{
		asm.JSet.Imm(regEntry, entryLives, "not expired"),
		asm.Mov.Imm(regEntry, tallyExpired),
		asm.Ja.Label("dropped"),
		at("not expired"),
	}, popNull(), t.watchHeld(), code{
		asm.LoadMem(asm.R2, asm.RFP, varLength, asm.Word),
		asm.Mov.Reg(asm.R1, regRule),
		asm.RSh.Imm(asm.R1, ruleLengthShift),
		asm.JLE.Reg(asm.R2, asm.R1, "inspected"),
		asm.Mov.Reg(asm.R1, regRule),
		asm.RSh.Imm(asm.R1, ruleMaxLengthShift),
		asm.And.Imm(asm.R1, 1<<ruleLengthBits-1),
		asm.Mov.Imm(regEntry, tallyTooBig),
		asm.JGT.Reg(asm.R2, asm.R1, "dropped"),
		asm.Mov.Imm(regEntry, tallyMaybeTooBig),
		at("dropped"),
	}, t.recordDrop(), code{
		at("inspected"),
		asm.JEq.Imm(regRule, 0, "done"),
		asm.LoadMem(regBytes, regSKB, skbWireLen, asm.Word),
	}, packets(regPackets, "to count"), code{
		asm.Ja.Label("count"),
	})
}

// packets puts the number of packets in a register. It is more than one where
// a virtual link has handed over several as one.
func packets(r asm.Register, place string) code {
	return code{
		asm.LoadMem(r, regSKB, skbGSOSegments, asm.Word),
		asm.JNE.Imm(r, 0, "packets "+place),
		asm.Mov.Imm(r, 1),
		at("packets " + place),
	}
}

// pullHeaders moves the headers out of the page fragments, where read does not reach.
func pullHeaders() code {
	const most = 256
	return slices.Concat(zero(varScratch, varLabel-4-varScratch), code{
		asm.LoadMem(asm.R2, regSKB, skbLen, asm.Word),
		asm.JLE.Imm(asm.R2, most, "pull"),
		asm.Mov.Imm(asm.R2, most),
		at("pull"),
		asm.Mov.Reg(asm.R1, regSKB),
		asm.FnSkbPullData.Call(),
	})
}

// underExpired goes on with an expired label that is not ours only if the next
// one is. That is how a SID arrives under explicit null, or under this router's
// node SID. The packet is answered, and regRule stays 0 so that it is not counted.
func (t *tables) underExpired() code {
	return slices.Concat(code{
		asm.JNE.Imm(regRule, 0, "find the header"),
	}, readEntry(1), t.findRule(), code{
		asm.JEq.Imm(regRule, 0, "done"),
		asm.Mov.Imm(regRule, 0),
		at("find the header"),
	})
}

// findHeader sets varStack and varHeader.
func findHeader() code {
	c := code{asm.Mov.Reg(asm.R0, regEntry), asm.Mov.Imm(asm.R2, entrySize)}
	for depth := range int32(maxDepth - 1) {
		c = slices.Concat(c, code{asm.JSet.Imm(asm.R0, entryBottom, "bottom")}, readEntry(depth+1), code{asm.Mov.Imm(asm.R2, (depth+2)*entrySize)})
	}
	return slices.Concat(c, code{
		asm.JSet.Imm(asm.R0, entryBottom, "bottom"),
		asm.Ja.Label("measure"),
		at("bottom"),
		asm.StoreMem(asm.RFP, varStack, asm.R2, asm.Word),
		asm.LoadMem(asm.R4, regSKB, skbWireLen, asm.Word),
		asm.Sub.Reg32(asm.R4, asm.R2),
		asm.JLT.Imm(asm.R4, ip4Size, "measure"),
		asm.JLE.Imm(asm.R4, headerSize, "read the header"),
		asm.Mov.Imm(asm.R4, headerSize),
		at("read the header"),
	}, read(varHeader), code{at("measure")})
}

// byVersion runs the code for the packet's version of IP, or jumps to neither.
func byVersion(place string, v4, v6 code, neither string) code {
	notV4, end := fmt.Sprint(place, ": not IPv4"), fmt.Sprint(place, ": end")
	return slices.Concat(code{
		asm.LoadMem(asm.R1, asm.RFP, varHeader, asm.Byte),
		asm.RSh.Imm(asm.R1, 4),
		asm.JNE.Imm(asm.R1, 4, notV4),
	}, v4, code{
		asm.Ja.Label(end),
		at(notV4),
		asm.JNE.Imm(asm.R1, 6, neither),
	}, v6, code{at(end)})
}

// measure sets varOffset and varLength. Of several packets that came as one, the
// kernel judges the length that each will have (skb_gso_validate_network_len).
func measure() code {
	const (
		udpSize       = 8
		tcpDataOffset = 12
	)
	return slices.Concat(code{
		asm.LoadMem(asm.R1, regSKB, skbLen, asm.Word),
		asm.LoadMem(asm.R2, regSKB, skbWireLen, asm.Word),
		asm.Sub.Reg(asm.R1, asm.R2),
		asm.StoreMem(asm.RFP, varOffset, asm.R1, asm.Word),
		asm.StoreMem(asm.RFP, varLength, asm.R2, asm.Word),
		asm.LoadMem(asm.R1, regSKB, skbGSOSize, asm.Word),
		asm.JEq.Imm(asm.R1, 0, "measured"),
		asm.StoreMem(asm.RFP, varLength, asm.R1, asm.Word),

		// R2 is the length of the IP header, R3 that of all the packets, and R4 their protocol.
	}, byVersion("measure", code{
		asm.LoadMem(asm.R2, asm.RFP, varHeader, asm.Byte),
		asm.And.Imm(asm.R2, 0x0f),
		asm.LSh.Imm(asm.R2, 2),
		asm.LoadMem(asm.R3, asm.RFP, varHeader+ip4Length, asm.Half),
		asm.HostTo(asm.BE, asm.R3, asm.Half),
		asm.LoadMem(asm.R4, asm.RFP, varHeader+ip4Protocol, asm.Byte),
	}, code{
		asm.Mov.Imm(asm.R2, ip6Size),
		asm.LoadMem(asm.R3, asm.RFP, varHeader+ip6Length, asm.Half),
		asm.HostTo(asm.BE, asm.R3, asm.Half),
		asm.Add.Imm(asm.R3, ip6Size),
		asm.LoadMem(asm.R4, asm.RFP, varHeader+ip6NextHeader, asm.Byte),
	}, "measured"), code{
		asm.LoadMem(asm.R1, asm.RFP, varStack, asm.Word),
		asm.Add.Reg(asm.R2, asm.R1),
		asm.Add.Reg(asm.R3, asm.R1),
		asm.LoadMem(asm.R1, regSKB, skbLen, asm.Word),
		asm.Sub.Reg(asm.R1, asm.R3),
		asm.StoreMem(asm.RFP, varOffset, asm.R1, asm.Word),

		// regBytes becomes the length of one packet's headers and payload.
		asm.LoadMem(regBytes, regSKB, skbGSOSize, asm.Word),
		asm.Add.Reg(regBytes, asm.R2),
		asm.Mov.Imm(asm.R0, udpSize),
		asm.JNE.Imm(asm.R4, unix.IPPROTO_TCP, "transport"),
		asm.Add.Imm(asm.R2, tcpDataOffset),
		asm.Mov.Imm(asm.R4, 1),
	}, read(varKey), code{
		asm.LoadMem(asm.R0, asm.RFP, varKey, asm.Byte),
		asm.RSh.Imm(asm.R0, 4),
		asm.LSh.Imm(asm.R0, 2),
		at("transport"),
		asm.Add.Reg(regBytes, asm.R0),

		// That leaves out extension headers and the headers inside a tunnel. What the
		// payloads of all but one packet leave over includes them.
		asm.LoadMem(asm.R3, regSKB, skbLen, asm.Word),
		asm.LoadMem(asm.R1, asm.RFP, varOffset, asm.Word),
		asm.Sub.Reg(asm.R3, asm.R1),
		asm.JLE.Reg(regBytes, asm.R3, "within the whole"),
		asm.Mov.Reg(regBytes, asm.R3),
		at("within the whole"),
		asm.LoadMem(asm.R1, regSKB, skbGSOSegments, asm.Word),
		asm.JEq.Imm(asm.R1, 0, "one packet"),
		asm.Sub.Imm(asm.R1, 1),
		asm.LoadMem(asm.R2, regSKB, skbGSOSize, asm.Word),
		asm.Mul.Reg(asm.R1, asm.R2),
		asm.Sub.Reg(asm.R3, asm.R1),
		asm.JSLE.Reg(asm.R3, regBytes, "one packet"),
		asm.Mov.Reg(regBytes, asm.R3),
		at("one packet"),
		asm.StoreMem(asm.RFP, varLength, regBytes, asm.Word),
		at("measured"),
	})
}

// popNull deals with explicit null at the bottom, right under the label. No helper
// can shorten an MPLS packet, so the two entries change places. The kernel then
// pops the null to lo, where the label arrives alone, and is counted and judged.
func popNull() code {
	const (
		entries           = varScratch
		recomputeChecksum = 1 // BPF_F_RECOMPUTE_CSUM
	)
	return slices.Concat(code{
		asm.JSet.Imm(regRule, rulePopNull, "may have null"),
		asm.Ja.Label("no null"),
		at("may have null"),
		asm.LoadMem(asm.R1, asm.RFP, varStack, asm.Word),
		asm.JNE.Imm(asm.R1, 2*entrySize, "no null"),
		asm.Mov.Reg(asm.R1, regSKB),
		asm.LoadMem(asm.R2, asm.RFP, varOffset, asm.Word),
		asm.Mov.Imm(asm.R4, 2*entrySize),
	}, address(asm.R3, entries), code{
		asm.FnSkbLoadBytes.Call(),
		asm.LoadMem(asm.R2, asm.RFP, entries, asm.DWord),
		asm.HostTo(asm.BE, asm.R2, asm.DWord),
		asm.Mov.Reg(asm.R1, asm.R2),
		asm.RSh.Imm(asm.R1, 32),
		asm.JNE.Reg32(asm.R1, regEntry, "no null"), // the IP header's length has misled measure
		asm.RSh.Imm32(asm.R2, entryLabelShift),
		asm.JEq.Imm(asm.R2, int32(sr.IPv4ExplicitNull), "null"),
		asm.JNE.Imm(asm.R2, int32(sr.IPv6ExplicitNull), "no null"),

		// The null takes the label's traffic class and TTL, as its own TTL means nothing (RFC 3032 §2.4.2).
		at("null"),
		asm.LSh.Imm32(asm.R2, entryLabelShift),
		asm.And.Imm32(asm.R1, 1<<entryLabelShift-1),
		asm.Or.Reg32(asm.R1, asm.R2),
		asm.LSh.Imm(asm.R1, 32),
		asm.Or.Imm32(regEntry, entryBottom),
		asm.Or.Reg(asm.R1, regEntry),
		asm.HostTo(asm.BE, asm.R1, asm.DWord),
		asm.StoreMem(asm.RFP, entries, asm.R1, asm.DWord),
		asm.Mov.Reg(asm.R1, regSKB),
		asm.LoadMem(asm.R2, asm.RFP, varOffset, asm.Word),
		asm.Mov.Imm(asm.R4, 2*entrySize),
		asm.Mov.Imm(asm.R5, recomputeChecksum),
	}, address(asm.R3, entries), code{
		asm.FnSkbStoreBytes.Call(),
		asm.Mov.Imm(regPackets, 0),
		asm.Mov.Imm(regBytes, entrySize),
		asm.Ja.Label("count"),
		at("no null"),
	})
}
