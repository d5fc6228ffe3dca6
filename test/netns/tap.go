package netns

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"

	"golang.org/x/sys/unix"
)

// A tap sees every packet on a node's links. The kernel queues them until they
// are wanted, so nothing has to keep up.
type tap struct {
	node  *Node
	fd    int
	names map[int]string
}

func (n *Node) tap() *tap {
	n.Helper()
	t := &tap{node: n, names: map[int]string{}}
	n.Must(n.Do(func() (err error) {
		t.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, int(networkOrder(unix.ETH_P_ALL)))
		return errors.Join(err, unix.SetsockoptInt(t.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 256<<20))
	}))
	n.Cleanup(func() { _ = unix.Close(t.fd) })
	return t
}

// packets yields the packets that are queued.
func (t *tap) packets(yield func(*unix.SockaddrLinklayer, []byte) bool) {
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := unix.Recvfrom(t.fd, buffer, 0)
		if err != nil || !yield(from.(*unix.SockaddrLinklayer), buffer[:n]) {
			return
		}
	}
}

func (t *tap) name(index int) string {
	if t.names[index] == "" {
		t.names[index] = "gone"
		_ = t.node.Do(func() error {
			link, err := net.InterfaceByIndex(index)
			if err == nil {
				t.names[index] = link.Name
			}
			return err
		})
	}
	return t.names[index]
}

// Watch has probes counted where they arrive at these nodes.
func (l *Lab) Watch(nodes ...*Node) {
	l.Helper()
	for _, n := range nodes {
		t := n.tap()
		l.taps = append(l.taps, t)
		l.Cleanup(func() { l.taps = slices.DeleteFunc(l.taps, func(other *tap) bool { return other == t }) })
	}
}

func (l *Lab) drain() {
	for _, t := range l.taps {
		for from, packet := range t.packets {
			_, id, found := bytes.Cut(packet, []byte(magic))
			if !found || len(id) < 8 || from.Pkttype != unix.PACKET_HOST {
				continue
			}
			if slices.Contains(t.node.lower, t.name(from.Ifindex)) { // the tap sees it again on the interface above
				continue
			}
			exit := t.node.Name + "/" + t.name(from.Ifindex)
			for more := from.Protocol == networkOrder(unix.ETH_P_MPLS_UC); more; packet = packet[4:] {
				exit, more = fmt.Sprint(exit, " ", be.Uint32(packet)>>12), packet[2]&1 == 0
			}
			f := l.flights[be.Uint32(id)]
			f.exits[exit]++
			f.Flows[int(be.Uint32(id[4:]))] = exit
		}
	}
}

// Capture starts to record the node's IP packets. The function that it returns
// writes all so far to a pcap file, and returns its path.
func (n *Node) Capture() (save func() string) {
	n.Helper()
	t := n.tap()
	const rawIP = 101
	file, _ := binary.Append(nil, binary.LittleEndian, []uint32{0xa1b2c3d4, 4<<16 | 2, 0, 0, 1 << 16, rawIP})
	return func() string {
		for from, packet := range t.packets {
			if from.Hatype != unix.ARPHRD_LOOPBACK && (from.Protocol == networkOrder(unix.ETH_P_IP) || from.Protocol == networkOrder(unix.ETH_P_IPV6)) {
				file, _ = binary.Append(file, binary.LittleEndian, []uint32{0, 0, uint32(len(packet)), uint32(len(packet))})
				file = append(file, packet...)
			}
		}
		return n.Write("capture.pcap", string(file))
	}
}
