package arpnd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// Both kinds of solicitation leave by the packet socket, so that no route and no entry
// in the kernel's neighbor table can divert them. Advertisements come in by an ICMPv6
// socket, as a packet socket for IPv6 would have to look at all forwarded traffic.
type sockets struct {
	packet *os.File
	icmp   *os.File // nil in a kernel without IPv6
}

func openSockets() (*sockets, error) {
	packet, err := open(unix.AF_PACKET, unix.SOCK_DGRAM, int(sr.NetworkOrder(unix.ETH_P_ARP)), func(int) error { return nil })
	if err != nil {
		return nil, err
	}
	icmp, err := open(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6, func(fd int) error {
		var blocked unix.ICMPv6Filter
		for i := range blocked.Data {
			blocked.Data[i] = ^uint32(0)
		}
		blocked.Data[neighborAdvertisement/32] &^= 1 << (neighborAdvertisement % 32)
		return errors.Join(unix.SetsockoptICMPv6Filter(fd, unix.IPPROTO_ICMPV6, unix.ICMPV6_FILTER, &blocked),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1), unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1))
	})
	if err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, errors.Join(err, packet.Close())
	}
	return &sockets{packet, icmp}, nil
}

func open(domain, kind, protocol int, prepare func(fd int) error) (*os.File, error) {
	fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if errors.Is(err, unix.EPERM) {
		return nil, problem.Error{What: "the agent may not open a raw socket", Remedy: "give it CAP_NET_RAW, as the packaged unit does"}
	} else if err != nil {
		return nil, fmt.Errorf("opening a raw socket: %w", err)
	}
	for _, buffer := range []int{unix.SO_RCVBUFFORCE, unix.SO_SNDBUFFORCE} {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, buffer, 2<<20) // without it, a large burst costs a retry
	}
	if err := prepare(fd); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "raw socket"), nil
}

func (s *sockets) close() { _, _ = s.packet.Close(), s.icmp.Close() }

// send sends what it can. A solicitation that cannot leave goes unanswered, as traffic would.
func (s *sockets) send(requests []request) {
	raw, err := s.packet.SyscallConn()
	if err != nil || len(requests) == 0 {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		own := map[int]mac{}
		for _, r := range requests {
			if _, known := own[r.Link]; !known {
				own[r.Link] = hardwareAddress(int(fd), r.Link)
			}
			etherType, to, packet := r.encode(own[r.Link])
			address := unix.SockaddrLinklayer{Protocol: sr.NetworkOrder(etherType), Ifindex: r.Link}
			if address.Halen = uint8(copy(address.Addr[:], to[:])); own[r.Link] != (mac{}) {
				_ = unix.Sendto(int(fd), packet, 0, &address)
			}
		}
	})
}

// hardwareAddress returns a link's Ethernet address, or zero if it has none.
func hardwareAddress(fd, link int) (own mac) {
	request := struct { // struct ifreq
		name [unix.IFNAMSIZ]byte
		data [24]byte
	}{}
	ioctl := func(command uintptr) bool {
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), command, uintptr(unsafe.Pointer(&request)))
		return errno == 0
	}
	binary.NativeEndian.PutUint32(request.data[:], uint32(link))
	if ioctl(unix.SIOCGIFNAME) && ioctl(unix.SIOCGIFHWADDR) && binary.NativeEndian.Uint16(request.data[:]) == unix.ARPHRD_ETHER {
		own = mac(request.data[2:])
	}
	return own
}

// read passes on each packet that arrives, until the socket is closed.
func read(socket *os.File, each func(packet, control []byte, from unix.Sockaddr)) {
	raw, err := socket.SyscallConn()
	packet, control := make([]byte, 1500), make([]byte, 128)
	for err == nil { // one packet at a time, so that no flood can keep Close waiting
		err = raw.Read(func(fd uintptr) (done bool) {
			n, controlLength, _, from, err := unix.Recvmsg(int(fd), packet, control, 0)
			if err == nil {
				each(packet[:n], control[:controlLength], from)
			}
			return !errors.Is(err, unix.EAGAIN)
		})
	}
}

func (s *sockets) readARP(hear func(message)) {
	read(s.packet, func(packet, _ []byte, from unix.Sockaddr) {
		if frame, isFrame := from.(*unix.SockaddrLinklayer); isFrame {
			if m, ok := decodeARP(packet, frame.Ifindex, frame.Pkttype == unix.PACKET_HOST); ok {
				hear(m)
			}
		}
	})
}

func (s *sockets) readND(hear func(message)) {
	read(s.icmp, func(packet, control []byte, _ unix.Sockaddr) {
		var link, hopLimit int
		messages, _ := unix.ParseSocketControlMessage(control) // without them the packet is refused
		for _, c := range messages {
			if c.Header.Type == unix.IPV6_PKTINFO && len(c.Data) >= unix.SizeofInet6Pktinfo {
				link = int(binary.NativeEndian.Uint32(c.Data[16:]))
			} else if c.Header.Type == unix.IPV6_HOPLIMIT && len(c.Data) >= 4 {
				hopLimit = int(binary.NativeEndian.Uint32(c.Data))
			}
		}
		if m, ok := decodeND(packet, link, hopLimit); ok {
			hear(m)
		}
	})
}
