package main

import (
	"maps"
	"net"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

// This file lets probes be measured unemulated, on a kernel that may lack MPLS.

// labelsInMemory is the real kernel, but for its MPLS table and settings.
type labelsInMemory struct {
	fib.Kernel
	labels   map[sr.Label]sr.LabelEntry
	settings map[string]int
}

func (k *labelsInMemory) Labels() (map[sr.Label]sr.LabelEntry, error) {
	return maps.Clone(k.labels), nil
}

func (k *labelsInMemory) WriteLabels(ops []fib.LabelOp) map[int]error {
	for _, op := range ops {
		if k.labels[op.Label] = (sr.LabelEntry{Protocol: fib.Protocol, Hops: op.Hops}); op.Action == fib.Delete {
			delete(k.labels, op.Label)
		}
	}
	return nil
}

func (k *labelsInMemory) Setting(path string) (int, error) {
	if strings.HasPrefix(path, "mpls/") {
		return k.settings[path], nil
	}
	return k.Kernel.Setting(path)
}

func (k *labelsInMemory) Set(path string, value int) error {
	if strings.HasPrefix(path, "mpls/") {
		k.settings[path] = value
		return nil
	}
	return k.Kernel.Set(path, value)
}

// switchLabelsTo stands in for an MPLS route: it sends
// the labelled packets that arrive on lo to a neighbor.
func switchLabelsTo(name string, neighbor net.HardwareAddr) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	var code asm.Instructions
	for i, b := range neighbor {
		code = append(code, asm.StoreImm(asm.RFP, int16(i-8), int64(b), asm.Byte))
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, License: "Apache-2.0", Instructions: append(code,
		asm.Mov.Imm(asm.R2, 0), asm.Mov.Reg(asm.R3, asm.RFP), asm.Add.Imm(asm.R3, -8), asm.Mov.Imm(asm.R4, 6), asm.Mov.Imm(asm.R5, 0), asm.FnSkbStoreBytes.Call(),
		asm.Mov.Imm(asm.R1, int32(link.Attrs().Index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return(),
	)})
	if err != nil {
		return err
	}
	defer func() { _ = program.Close() }()
	const lo = 1
	qdisc := netlink.QdiscAttrs{LinkIndex: lo, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	if err := netlink.QdiscReplace(&netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: qdisc}); err != nil {
		return err
	}
	return netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: lo, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_MPLS_UC, Priority: 1},
		Fd:          program.FD(), DirectAction: true,
	})
}
