package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/counters"
	"epe-agent/internal/sr"
	"epe-agent/test/netns"
)

// packetsPerRun is how often the kernel runs a program for one timing.
const packetsPerRun = 100_000

// program times the counting program alone, with the kernel's test-run call.
//
// That call makes the link's header part of wire_len, so the program looks for the
// top label at the start of the frame. The address of lo therefore begins with the
// label, and these labels make an address that is not multicast.
func program(lab *netns.Lab) {
	const (
		first, labels  = 80000, 10_000
		ordinary, held = 0x14000, 0x14001
		runs           = 101
	)
	n := lab.Node("C")
	ours := make([]sr.Handling, labels)
	for i := range ours {
		label := sr.Label(first + i)
		ours[i] = sr.Handling{Label: label, MTU: 1500, MaxMTU: 1500, PopNull: true, Held: label == held}
	}
	var c *counters.Counters
	var now, before, empty *ebpf.Program
	var hash *ebpf.Map
	n.Must(n.Do(func() (err error) {
		asPackaged(n, func() {
			c, err = counters.Open("/sys/fs/bpf/epe-agent")
			n.Must(err)
			before, hash = countingOnly(n, ours)
			empty = emptyProgram(n)
		})
		n.Must(errors.Join(c.Track(ours), c.Attach(map[string]sr.Link{"lo": {Name: "lo", Index: 1}}, []string{"lo"}, false)))
		attached := netns.TCXPrograms(loopback.Index)
		filters, err := netlink.FilterList(loopback, netlink.HANDLE_MIN_INGRESS)
		n.Must(err)
		for _, filter := range filters {
			attached = append(attached, ebpf.ProgramID(filter.(*netlink.BpfFilter).Id))
		}
		now, err = ebpf.NewProgramFromID(attached[0])
		return err
	}))
	defer c.Close()

	var ordinaryTimes, heldTimes, baseline, overhead samples
	n.Must(n.Do(func() error {
		for range runs {
			ordinaryTimes.add(nanoseconds(n, now, ordinary))
			baseline.add(nanoseconds(n, before, ordinary))
			overhead.add(nanoseconds(n, empty, ordinary))
			heldTimes.add(nanoseconds(n, now, held))
		}
		return nil
	}))
	counts, errCounts := c.Read()
	traffic, errTraffic := c.HeldTraffic()
	var perCPU []sr.Count
	n.Must(errors.Join(errCounts, errTraffic, hash.Lookup(uint32(ordinary), &perCPU)))
	inHash := 0
	for _, count := range perCPU {
		inHash += int(count.Packets)
	}
	if got := []int{int(counts[ordinary].Packets), int(traffic[held].Fresh), inHash}; slices.Min(got) < runs*packetsPerRun { // a signal starts a run again
		n.Fatalf("the counts are %d, want at least %d each", got, runs*packetsPerRun)
	}
	row("The program, among 10,000 labels", ordinaryTimes, "only counting, in a hash", baseline, "ns", 1)
	fmt.Printf("  %-34s %s\n", "under a held label", heldTimes.in("ns"))
	fmt.Printf("  %-34s %s\n", "an empty program, part of each", overhead.in("ns"))
}

// emptyProgram returns a tc program that passes every packet on at once.
func emptyProgram(n *netns.Node) *ebpf.Program {
	p, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, -1), asm.Return()}})
	n.Must(err)
	return p
}

// asPackaged runs work without the capabilities that let a program skip the
// verifier's guards against speculation, as the packaged agent lacks them.
func asPackaged(n *netns.Node, work func()) {
	header, all := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	n.Must(unix.Capget(&header, &all[0]))
	fewer := all
	fewer[0].Effective &^= 1 << unix.CAP_SYS_ADMIN
	fewer[1].Effective &^= 1 << (unix.CAP_PERFMON - 32)
	n.Must(unix.Capset(&header, &fewer[0]))
	work()
	n.Must(unix.Capset(&header, &all[0]))
}

var loopback = &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}}

// nanoseconds returns a program's time for one packet under a label.
func nanoseconds(n *netns.Node, p *ebpf.Program, label sr.Label) float64 {
	entry := binary.BigEndian.AppendUint32(nil, uint32(label)<<12|0x100|64)
	address := slices.Concat(entry, []byte{0, 0})
	n.Must(netlink.LinkSetHardwareAddr(loopback, address))
	frame := slices.Concat(address, make([]byte, 6), []byte{0x88, 0x47}, entry, []byte{0x45, 99: 0})
	var context [48]uint32 // without a struct __sk_buff, wire_len is 0
	start := time.Now()
	_, err := p.Run(&ebpf.RunOptions{Data: frame, Context: context, Repeat: packetsPerRun})
	n.Must(err)
	return float64(time.Since(start).Nanoseconds()) / packetsPerRun
}

// countingOnly returns what the first release's program ran for one packet: it
// loads the label, and adds to its count in a per-CPU hash.
func countingOnly(n *netns.Node, labels []sr.Handling) (*ebpf.Program, *ebpf.Map) {
	counts, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.PerCPUHash, KeySize: 4, ValueSize: 16, MaxEntries: 1 << 18, Flags: unix.BPF_F_NO_PREALLOC})
	n.Must(err)
	for _, h := range labels {
		n.Must(counts.Put(uint32(h.Label), make([]sr.Count, ebpf.MustPossibleCPU())))
	}
	const length, packetType, wireLength, segments = 0, 4, 160, 164 // in struct __sk_buff
	p, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.LoadMem(asm.R2, asm.R6, packetType, asm.Word),
		asm.JNE.Imm(asm.R2, 0, "done"),
		asm.LoadMem(asm.R8, asm.R6, wireLength, asm.Word),
		asm.JLT.Imm(asm.R8, 4, "done"),
		asm.LoadMem(asm.R9, asm.R6, segments, asm.Word),
		asm.JGT.Imm(asm.R9, 1, "done"),
		asm.LoadMem(asm.R7, asm.R6, length, asm.Word),
		asm.Sub.Reg(asm.R7, asm.R8),
		asm.LoadInd(asm.R0, asm.R7, 0, asm.Word),
		asm.RSh.Imm(asm.R0, 12),
		asm.StoreMem(asm.RFP, -4, asm.R0, asm.Word),
		asm.LoadMapPtr(asm.R1, counts.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, -4),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "done"),
		asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord),
		asm.Add.Imm(asm.R1, 1),
		asm.StoreMem(asm.R0, 0, asm.R1, asm.DWord),
		asm.LoadMem(asm.R1, asm.R0, 8, asm.DWord),
		asm.Add.Reg(asm.R1, asm.R8),
		asm.StoreMem(asm.R0, 8, asm.R1, asm.DWord),
		asm.Mov.Imm(asm.R0, -1).WithSymbol("done"),
		asm.Return(),
	}})
	n.Must(err)
	return p, counts
}
