package counters

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// Offsets in struct __sk_buff, which the kernel never changes.
const (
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

			// The key, on the stack, is the top 20 bits of the first label entry.
			asm.Mov.Imm(asm.R2, 0),
			asm.Mov.Reg(asm.R3, asm.RFP),
			asm.Add.Imm(asm.R3, -4),
			asm.Mov.Imm(asm.R4, 4),
			asm.Mov.Imm(asm.R5, networkHeader),
			asm.FnSkbLoadBytesRelative.Call(),
			asm.JNE.Imm(asm.R0, 0, "done"),
			asm.LoadMem(asm.R1, asm.RFP, -4, asm.Word),
			asm.HostTo(asm.BE, asm.R1, asm.Word),
			asm.RSh.Imm(asm.R1, 12),
			asm.StoreMem(asm.RFP, -4, asm.R1, asm.Word),

			asm.LoadMapPtr(asm.R1, counts.FD()),
			asm.Mov.Reg(asm.R2, asm.RFP),
			asm.Add.Imm(asm.R2, -4),
			asm.FnMapLookupElem.Call(),
			asm.JEq.Imm(asm.R0, 0, "done"),

			// Each CPU has its own count, so nothing needs to be atomic. A virtual
			// link may hand over several packets as one.
			asm.LoadMem(asm.R2, asm.R6, skbGSOSegments, asm.Word),
			asm.JNE.Imm(asm.R2, 0, "add"),
			asm.Mov.Imm(asm.R2, 1),
			asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord).WithSymbol("add"),
			asm.Add.Reg(asm.R1, asm.R2),
			asm.StoreMem(asm.R0, 0, asm.R1, asm.DWord),
			// At ingress, len has the link's header, whatever that is, and wire_len
			// does not (sch_handle_ingress in net/core/dev.c).
			asm.LoadMem(asm.R2, asm.R6, skbWireLen, asm.Word),
			asm.LoadMem(asm.R1, asm.R0, 8, asm.DWord),
			asm.Add.Reg(asm.R1, asm.R2),
			asm.StoreMem(asm.R0, 8, asm.R1, asm.DWord),

			asm.Mov.Imm(asm.R0, carryOn).WithSymbol("done"),
			asm.Return(),
		},
	})
}
