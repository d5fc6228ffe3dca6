package sbfd

import (
	"cmp"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// openTap returns a socket that gets a copy of the probes that arrive on a link.
//
// The IP stack drops a packet for 127/8 unless route_localnet is on, which would
// open the router's loopback services to the link. The tap asks for every protocol
// and filters, because the kernel then shows it each packet before forwarding
// begins. A socket for one protocol comes after, and has each packet copied.
func openTap(link int) (int, error) {
	fd, err := packetSocket()
	if err != nil {
		return -1, err
	}
	if err := cmp.Or(
		attach(fd, probeFilter),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: sr.NetworkOrder(unix.ETH_P_ALL), Ifindex: link}),
	); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// probeFilter passes UDP for the reflector's port, under at most two labels: the
// router's own and an explicit null. Or it may be under the outer headers of SRv6.
// The filter reads from the network header on, and X is the offset of the header in hand.
var probeFilter = []bpf.Instruction{
	bpf.LoadExtension{Num: bpf.ExtType},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.PACKET_HOST, SkipTrue: 13}, // to the first drop
	// A tagged frame belongs to a VLAN on top of this link, which may be a peer's.
	bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 11},

	bpf.LoadConstant{Dst: bpf.RegX, Val: 0},
	bpf.LoadExtension{Num: bpf.ExtProto},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IP, SkipTrue: 20},  // to the IP header
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IPV6, SkipTrue: 8}, // to the outer header
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.ETH_P_MPLS_UC, SkipTrue: 6},
	bpf.LoadConstant{Dst: bpf.RegX, Val: 4},
	bpf.LoadAbsolute{Off: 0, Size: 4},
	bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: bottomOfStack, SkipTrue: 15},
	bpf.LoadConstant{Dst: bpf.RegX, Val: 8},
	bpf.LoadAbsolute{Off: 4, Size: 4},
	bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: bottomOfStack, SkipTrue: 12},
	bpf.RetConstant{Val: 0},

	// An IPv6 header that may be an outer one.
	bpf.LoadAbsolute{Off: 6, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_UDP, SkipTrue: 9}, // to the IP header
	bpf.LoadConstant{Dst: bpf.RegX, Val: ipv6Header},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_IPIP, SkipTrue: 7},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_IPV6, SkipTrue: 6},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_ROUTING, SkipTrue: 1},
	bpf.RetConstant{Val: 0},
	bpf.LoadAbsolute{Off: ipv6Header + 1, Size: 1},
	bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 8},
	bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: ipv6Header + 8},
	bpf.TAX{},

	// The IP header.
	bpf.LoadIndirect{Off: 0, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpGreaterOrEqual, Val: 0x60, SkipTrue: 6}, // to IPv6
	bpf.LoadIndirect{Off: 9, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_UDP, SkipTrue: 12}, // to the last drop
	bpf.LoadIndirect{Off: 0, Size: 1},
	bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 0xf},
	bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 4},
	bpf.Jump{Skip: 3}, // to UDP

	// IPv6.
	bpf.LoadIndirect{Off: 6, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_UDP, SkipTrue: 6},
	bpf.LoadConstant{Dst: bpf.RegA, Val: ipv6Header},

	// UDP, with the length of the IP header in A.
	bpf.ALUOpX{Op: bpf.ALUOpAdd},
	bpf.TAX{},
	bpf.LoadIndirect{Off: 2, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: Port, SkipTrue: 1},
	bpf.RetConstant{Val: maxPacket},
	bpf.RetConstant{Val: 0},
}

func attach(fd int, filter []bpf.Instruction) error {
	raw, err := bpf.Assemble(filter)
	if err != nil {
		return err
	}
	program := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		program[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}
