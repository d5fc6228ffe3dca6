package counters

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// Offsets in struct __sk_buff, which the kernel never changes.
const (
	skbLen         = 0
	skbPacketType  = 4
	skbWireLen     = 160
	skbGSOSegments = 164
)

// program returns a tc classifier that counts a packet under its top label. Its
// filter gives it MPLS packets only. A label that is popped to lo comes in again
// there, so the top label is all that it needs to see.
func program(counts *ebpf.Map) (*ebpf.Program, error) {
	const (
		packetHost    = 0
		networkHeader = 1  // BPF_HDR_START_NET
		carryOn       = -1 // TC_ACT_UNSPEC: on to the next filter, as if we were not there
	)
	return ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "epe_count", Type: ebpf.SchedCLS, License: "Apache-2.0",
		Instructions: asm.Instructions{
			// The kernel does not forward a frame that is addressed to someone else.
			asm.Mov.Reg(asm.R6, asm.R1),
			asm.LoadMem(asm.R2, asm.R6, skbPacketType, asm.Word),
			asm.JNE.Imm(asm.R2, packetHost, "done"),

			// R8 is the bytes and R9 the packets. At ingress, len has the link's header,
			// whatever that is, and wire_len does not (sch_handle_ingress in net/core/dev.c).
			asm.LoadMem(asm.R8, asm.R6, skbWireLen, asm.Word),
			asm.JLT.Imm(asm.R8, 4, "done"), // a load that failed would end the program with a verdict
			asm.LoadMem(asm.R9, asm.R6, skbGSOSegments, asm.Word),
			asm.JGT.Imm(asm.R9, 1, "several"),

			// This load also reaches a label that the driver has left in a page fragment.
			asm.Mov.Imm(asm.R9, 1),
			asm.LoadMem(asm.R7, asm.R6, skbLen, asm.Word),
			asm.Sub.Reg(asm.R7, asm.R8),
			asm.LoadInd(asm.R0, asm.R7, 0, asm.Word),
			asm.Ja.Label("count"),

			// A virtual link may hand over several packets as one. Newer kernels add
			// their headers to wire_len, so it no longer tells where the label is.
			asm.Mov.Imm(asm.R2, 0).WithSymbol("several"),
			asm.Mov.Reg(asm.R3, asm.RFP),
			asm.Add.Imm(asm.R3, -4),
			asm.Mov.Imm(asm.R4, 4),
			asm.Mov.Imm(asm.R5, networkHeader),
			asm.FnSkbLoadBytesRelative.Call(),
			asm.JNE.Imm(asm.R0, 0, "done"),
			asm.LoadMem(asm.R0, asm.RFP, -4, asm.Word),
			asm.HostTo(asm.BE, asm.R0, asm.Word),

			// The key, on the stack, is the top 20 bits of the first label entry.
			asm.RSh.Imm(asm.R0, 12).WithSymbol("count"),
			asm.StoreMem(asm.RFP, -4, asm.R0, asm.Word),
			asm.LoadMapPtr(asm.R1, counts.FD()),
			asm.Mov.Reg(asm.R2, asm.RFP),
			asm.Add.Imm(asm.R2, -4),
			asm.FnMapLookupElem.Call(),
			asm.JEq.Imm(asm.R0, 0, "done"),

			// Each CPU has its own count, so nothing needs to be atomic.
			asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord),
			asm.Add.Reg(asm.R1, asm.R9),
			asm.StoreMem(asm.R0, 0, asm.R1, asm.DWord),
			asm.LoadMem(asm.R1, asm.R0, 8, asm.DWord),
			asm.Add.Reg(asm.R1, asm.R8),
			asm.StoreMem(asm.R0, 8, asm.R1, asm.DWord),

			asm.Mov.Imm(asm.R0, carryOn).WithSymbol("done"),
			asm.Return(),
		},
	})
}
