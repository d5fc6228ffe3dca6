package sbfd

import (
	"cmp"
	"fmt"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// sockets are the transport of a real router. The replies to all probes come to
// one UDP port.
type sockets struct {
	poller
	labelled     int // a packet socket that only sends
	encapsulated int // a raw socket that only sends
	replies      int
	port         uint16
	buffer       []byte
	handled      int // packets since the last wait
}

func openSockets() (transport, error) {
	s := &sockets{buffer: make([]byte, maxPacket)}
	var errLabelled, errEncapsulated, errPoller error
	s.labelled, errLabelled = packetSocket()
	if s.encapsulated, errEncapsulated = socket(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_RAW); lacksIPv6(errEncapsulated) {
		errEncapsulated = nil
	}
	s.poller, errPoller = newPoller()
	if err := cmp.Or(errLabelled, errEncapsulated, errPoller, s.listen()); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// listen takes a free UDP port, in both families if the kernel has both.
func (s *sockets) listen() (err error) {
	var anyAddress unix.Sockaddr = &unix.SockaddrInet6{}
	if s.replies, err = socket(unix.AF_INET6, unix.SOCK_DGRAM, 0); err == nil {
		err = unix.SetsockoptInt(s.replies, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0)
	} else if lacksIPv6(err) {
		anyAddress = &unix.SockaddrInet4{}
		s.replies, err = socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	}
	if err != nil {
		return err
	}
	if err := unix.Bind(s.replies, anyAddress); err != nil {
		return fmt.Errorf("taking a UDP port for the replies: %w", err)
	}
	bound, err := syscall.Getsockname(s.replies)
	if s.port = addrPort(bound).Port(); s.port == Port { // RFC 7881 §2 forbids that one
		defer closeAll(s.replies)
		return s.listen()
	}
	return err
}

func addrPort(a syscall.Sockaddr) netip.AddrPort {
	switch a := a.(type) {
	case *syscall.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *syscall.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr).Unmap(), uint16(a.Port))
	}
	return netip.AddrPort{}
}

// send has the probe arrive on lo under its labels. The kernel then looks up the
// first of them and the neighbor, so the probe follows the IGP as traffic does.
// An SRv6 probe is routed to its first SID.
func (s *sockets) send(probe *policy.Probe, packet []byte) error {
	to := labelled4.Addr()
	if probe.Source.Is6() {
		to = labelled6.Addr()
	}
	d := datagram{from: netip.AddrPortFrom(probe.Source, s.port), to: netip.AddrPortFrom(to, Port), payload: packet}
	if s.handled++; !probe.IsLabelled() {
		return unix.Sendto(s.encapsulated, encapsulate(s.buffer[:0], probe.OuterSource, probe.Encap, d), 0, &unix.SockaddrInet6{Addr: probe.Encap.At(0).As16()})
	}
	frame := d.append(appendLabels(s.buffer[:0], probe.Labels), probeTTL)
	return unix.Sendto(s.labelled, frame, 0, &unix.SockaddrLinklayer{Protocol: sr.NetworkOrder(unix.ETH_P_MPLS_UC), Ifindex: sr.LoopbackIndex, Halen: 6})
}

func (s *sockets) wait(deadline time.Time) {
	if s.handled >= leastBurst {
		s.gather(deadline)
	} else {
		s.poller.wait(deadline, s.replies)
	}
	s.handled = 0
}

func (s *sockets) receive(handle func([]byte, netip.Addr)) {
	s.handled += drain(s.replies, s.buffer, func(packet []byte, from syscall.Sockaddr) { handle(packet, addrPort(from).Addr()) })
}

func (s *sockets) close() { closeAll(s.labelled, s.encapsulated, s.replies, int(s.poller)) }
