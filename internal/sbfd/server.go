package sbfd

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// A server is the sockets of a reflector that is on.
//
// It does not take UDP port 7784. From version 10.3, FRR's bfdd takes that port
// whether or not it reflects, and exits if it cannot. So replies leave by raw sockets.
type server struct {
	poller     poller
	taps       map[int]int // by the link's index
	ipv4, ipv6 int
	buffer     []byte
}

func openServer() (*server, error) {
	s := &server{taps: map[int]int{}, buffer: make([]byte, maxPacket)}
	var errPoller, err4, err6 error
	s.poller, errPoller = newPoller()
	s.ipv4, err4 = socket(unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_RAW)
	if s.ipv6, err6 = socket(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_RAW); lacksIPv6(err6) {
		err6 = nil
	}
	if err := cmp.Or(errPoller, err4, err6); err != nil {
		s.close()
		return nil, err
	}
	// Without the route, probes are still answered. It is refused where IPv6 is off.
	_ = discardRoute(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_EXCL)
	return s, nil
}

// discardRoute adds or deletes the route that ends an IPv6 probe's journey once a
// tap has seen it. Linux drops a packet for 127/8, but sends one for
// ::ffff:127.0.0.0/104 on by the default route. The route is in the local table,
// from which FRR redistributes nothing. netlink.Route would take its prefix for IPv4.
func discardRoute(command, flags int) error {
	const protocol = 209 // as on the agent's labels
	request := nl.NewNetlinkRequest(command, flags|unix.NLM_F_ACK)
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{
		Family: unix.AF_INET6, Dst_len: uint8(labelled6.Bits()), Table: unix.RT_TABLE_LOCAL, Protocol: protocol, Type: unix.RTN_BLACKHOLE,
	}})
	request.AddData(nl.NewRtAttr(unix.RTA_DST, labelled6.Masked().Addr().AsSlice()))
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// Cleanup removes the one route that a reflector adds, which outlasts the agent.
func Cleanup() error {
	if err := discardRoute(unix.RTM_DELROUTE, 0); err != nil && !errors.Is(err, unix.ESRCH) && !errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("removing the route for %s: %w", labelled6.Masked(), err)
	}
	return nil
}

// tap makes the links that are tapped those given.
func (s *server) tap(links []int) (first error) {
	for link, fd := range s.taps {
		if !slices.Contains(links, link) {
			closeAll(fd)
			delete(s.taps, link)
			s.poller.interrupt()
		}
	}
	for _, link := range links {
		if _, tapped := s.taps[link]; tapped {
			continue
		}
		fd, err := openTap(link)
		if first = cmp.Or(first, err); err == nil {
			s.taps[link] = fd
			s.poller.interrupt()
		}
	}
	return first
}

// route leaves a reply's path to the kernel.
func (s *server) route(d datagram) error {
	packet, to := d.append(s.buffer[:0], replyTTL), d.to.Addr()
	if to.Is4() {
		return unix.Sendto(s.ipv4, packet, 0, &unix.SockaddrInet4{Addr: to.As4()})
	}
	return unix.Sendto(s.ipv6, packet, 0, &unix.SockaddrInet6{Addr: to.As16()})
}

// sendTo gives a reply to a neighbor on a tapped link, as plain IP.
func (s *server) sendTo(neighbor *syscall.SockaddrLinklayer, d datagram) error {
	to := &unix.SockaddrLinklayer{Protocol: sr.NetworkOrder(unix.ETH_P_IP), Ifindex: neighbor.Ifindex, Halen: neighbor.Halen, Addr: neighbor.Addr}
	if d.to.Addr().Is6() {
		to.Protocol = sr.NetworkOrder(unix.ETH_P_IPV6)
	}
	return unix.Sendto(s.taps[neighbor.Ifindex], d.append(s.buffer[:0], replyTTL), 0, to)
}

func (s *server) close() {
	closeAll(slices.AppendSeq([]int{int(s.poller), s.ipv4, s.ipv6}, maps.Values(s.taps))...)
}
