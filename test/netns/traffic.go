package netns

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// A Probe is traffic to send out of a port.
type Probe struct {
	From   *Port
	Labels []sr.Label
	// SIDs put the packet under an outer IPv6 header, with a Segment Routing Header.
	SIDs []netip.Addr
	To   string
	// Flows is the number of source addresses: the kernel's hash sees no ports.
	Flows int
	// Size is the length of the IP packet, without labels. By default it is the least.
	Size int
	// DontFragment sets DF on an IPv4 packet.
	DontFragment bool
	// TTL is that of the packet and of each label, by default 64.
	TTL uint8
}

// A Flight is the packets of one probe, and where they have arrived.
type Flight struct {
	lab  *Lab
	Sent int
	// exits counts arrivals by node and port, and by the labels still on the
	// packet if any: "D/c" or "C/core 80000".
	exits map[string]int
	// Flows holds where each flow last arrived.
	Flows map[int]string
}

const magic = "epe-agent probe:"

// PacketSize is the least length of a probe's IPv4 packet.
const PacketSize = 20 + 8 + len(magic) + 8

var be = binary.BigEndian

func (p Probe) packet(flight uint32, flow int) (protocol uint16, packet []byte) {
	to, ttl := netip.MustParseAddr(p.To), cmp.Or(p.TTL, 64)
	header := 40
	if to.Is4() {
		header = 20
	}
	udp := be.AppendUint32(be.AppendUint32(append([]byte{0, 9, 0, 9, 0, 0, 0, 0}, magic...), flight), uint32(flow))
	udp = append(udp, make([]byte, max(p.Size-header-len(udp), 0))...)
	be.PutUint16(udp[4:], uint16(len(udp)))
	if to.Is4() {
		protocol = unix.ETH_P_IP
		packet = append([]byte{0x45, 0, 0, 0, 0, 0, 0, 0, ttl, unix.IPPROTO_UDP, 0, 0, 198, 18, byte(flow >> 8), byte(flow)}, to.AsSlice()...)
		be.PutUint16(packet[2:], uint16(header+len(udp)))
		if p.DontFragment {
			packet[6] = 0x40
		}
		var sum uint32
		for i := 0; i < len(packet); i += 2 {
			sum += uint32(be.Uint16(packet[i:]))
		}
		sum = sum>>16 + sum&0xffff
		be.PutUint16(packet[10:], ^uint16(sum+sum>>16))
	} else {
		protocol = unix.ETH_P_IPV6
		packet = slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, unix.IPPROTO_UDP, ttl}, source6(flow), to.AsSlice())
		be.PutUint16(packet[4:], uint16(len(udp)))
	}
	var stack []byte
	if len(p.SIDs) > 0 {
		srh := sr.NewEncap(false, p.SIDs...).AppendSRH(nil, map[bool]uint8{true: unix.IPPROTO_IPIP, false: unix.IPPROTO_IPV6}[to.Is4()])
		protocol, stack = unix.ETH_P_IPV6, slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, unix.IPPROTO_ROUTING, ttl}, source6(flow), p.SIDs[0].AsSlice(), srh)
		be.PutUint16(stack[4:], uint16(len(srh)+header+len(udp)))
	}
	for i, label := range p.Labels {
		protocol, stack = unix.ETH_P_MPLS_UC, be.AppendUint32(stack, uint32(label)<<12|uint32(ttl))
		if i == len(p.Labels)-1 {
			stack[len(stack)-2] |= 1
		}
	}
	return protocol, slices.Concat(stack, packet, udp)
}

func source6(flow int) []byte {
	return []byte{0x20, 0x01, 0x0d, 0xb8, 0xff, 0xff, 14: byte(flow >> 8), 15: byte(flow)}
}

func networkOrder(v uint16) uint16 { return binary.NativeEndian.Uint16(be.AppendUint16(nil, v)) }

// Sender returns a function that sends the probe's next packet, and its flight.
func (l *Lab) Sender(p Probe) (send func() error, f *Flight) {
	l.Helper()
	var fd int
	var to unix.SockaddrLinklayer
	l.Must(p.From.Node.Do(func() error {
		link, err := net.InterfaceByName(p.From.Name)
		if err != nil {
			return err
		}
		to.Ifindex, to.Halen = link.Index, uint8(copy(to.Addr[:], p.From.far))
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	l.Cleanup(func() { _ = unix.Close(fd) })
	f = &Flight{lab: l, exits: map[string]int{}, Flows: map[int]string{}}
	id := uint32(len(l.flights))
	l.flights[id] = f
	packets := make([][]byte, max(p.Flows, 1))
	for flow := range packets {
		var protocol uint16
		protocol, packets[flow] = p.packet(id, flow)
		to.Protocol = networkOrder(protocol)
	}
	return func() error {
		f.Sent++
		return unix.Sendto(fd, packets[(f.Sent-1)%len(packets)], 0, &to)
	}, f
}

// Send sends one packet of each flow.
func (l *Lab) Send(p Probe) *Flight {
	l.Helper()
	send, f := l.Sender(p)
	for range max(p.Flows, 1) {
		l.Must(send())
	}
	return f
}

// Stream sends packets until the function that it returns is called.
func (l *Lab) Stream(p Probe) (stop func() *Flight) {
	l.Helper()
	send, f := l.Sender(p)
	l.Must(send())
	ending, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		for pace := time.Tick(4 * time.Millisecond); ; {
			select {
			case <-ending:
				ended <- send()
				return
			case <-pace:
				if err := send(); err != nil {
					ended <- err
					return
				}
			}
		}
	}()
	return func() *Flight {
		l.Helper()
		close(ending)
		l.Must(<-ended)
		return f
	}
}

// Arrived returns the packets that have arrived so far, by exit.
func (f *Flight) Arrived() map[string]int {
	f.lab.drain()
	return f.exits
}

// Exits waits for every packet to arrive, and returns how many came out where.
func (f *Flight) Exits() map[string]int {
	f.lab.Helper()
	f.lab.Until("every packet has arrived", func() error {
		total := 0
		for _, n := range f.Arrived() {
			total += n
		}
		if total != f.Sent {
			return fmt.Errorf("sent %d, and got %v", f.Sent, f.exits)
		}
		return nil
	})
	return f.exits
}

// Expect checks that every packet arrives, some at each of these exits and none elsewhere.
func (f *Flight) Expect(exits ...string) *Flight {
	f.lab.Helper()
	if got := slices.Sorted(maps.Keys(f.Exits())); !slices.Equal(got, slices.Sorted(slices.Values(exits))) {
		f.lab.Fatalf("the packets came out at %v, want %s", f.exits, strings.Join(exits, " and "))
	}
	return f
}
