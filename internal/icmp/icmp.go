// Package icmp tells a sender that its labelled packet was too big or has expired
// (RFC 3032 §2.3), which Linux does only for plain IP, and passes on the errors for
// SRv6 packets. It never answers an ICMP error. For labels, its caller limits the rate.
package icmp

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"

	"golang.org/x/net/icmp"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// A Responder sends the errors. Any goroutine may call its methods.
type Responder struct {
	// The sockets only send. One that is not open is -1.
	ipv4, ipv6, labelled int

	routed, labelSwitched, failed atomic.Uint64
}

// Open returns a responder for this network namespace.
func Open() (*Responder, error) {
	r := new(Responder)
	var err4, err6, errLabelled error
	r.ipv4, err4 = socket(unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_ICMP)
	if r.ipv6, err6 = socket(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6); errors.Is(err6, unix.EAFNOSUPPORT) {
		err6 = nil // the kernel was started without IPv6
	}
	r.labelled, errLabelled = socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0)
	err := cmp.Or(err4, err6, errLabelled)
	if err == nil {
		return r, nil
	}
	r.Close()
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, errors.New("sending them needs CAP_NET_RAW and the address family AF_PACKET")
	}
	return nil, fmt.Errorf("opening a raw socket: %w", err)
}

// socket returns a socket that never waits and receives nothing.
func socket(family, kind, protocol int) (int, error) {
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return -1, err
	}
	dropAll := &unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	return fd, unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, dropAll)
}

// Close closes the sockets. No Answer may be running.
func (r *Responder) Close() {
	for _, fd := range []int{r.ipv4, r.ipv6, r.labelled} {
		_ = unix.Close(fd)
	}
}

// Totals returns what has become of the errors so far.
func (r *Responder) Totals() sr.ICMPErrors {
	return sr.ICMPErrors{Routed: r.routed.Load(), LabelSwitched: r.labelSwitched.Load(), Failed: r.failed.Load()}
}

// Answer sends the error for a packet, if it may have one. The error is routed in
// the VRF that the label leads to, as that is where the packet's addresses have
// their meaning. If that has no route to the sender, the error goes where the
// packet was going, in the hope that a router there has one (RFC 3032 §2.3.2).
// With showLabels, Time Exceeded carries the packet's label stack (RFC 4950).
func (r *Responder) Answer(d sr.Dropped, links map[string]sr.Link, showLabels bool) {
	p, ok := parse(d.Packet, d.Expired)
	if !ok {
		return
	}
	message := p.tooBig(d.MTU)
	if d.Expired {
		message = p.timeExceeded(showLabels)
	}
	link := links[d.Link]
	outcome, err := &r.routed, r.route(message, p.source, vrfDevice(link, links))
	noRoute := errors.Is(err, unix.ENETUNREACH) || errors.Is(err, unix.EHOSTUNREACH)
	if leaves := d.MaxMTU != 0; noRoute && leaves {
		outcome, err = &r.labelSwitched, r.labelSwitch(message, p, source(link, links, p.source.Is4()))
	}
	if err != nil {
		outcome = &r.failed
	}
	outcome.Add(1)
}

// route leaves the path and the source address to the kernel.
func (r *Responder) route(m *icmp.Message, to netip.Addr, vrf int) error {
	message, err := m.Marshal(nil)
	switch {
	case err != nil:
		return err
	case to.Is4():
		return unix.Sendmsg(r.ipv4, message, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(vrf)}), &unix.SockaddrInet4{Addr: to.As4()}, 0)
	default:
		return unix.Sendmsg(r.ipv6, message, unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(vrf)}), &unix.SockaddrInet6{Addr: to.As16()}, 0)
	}
}

// labelSwitch has the error arrive on lo, so that the kernel forwards it by its top label.
func (r *Responder) labelSwitch(m *icmp.Message, p packet, from netip.Addr) error {
	if !from.IsValid() {
		return errors.New("this router has no address of that family")
	}
	frame, err := p.underSameLabels(m, from)
	if err != nil {
		return err
	}
	protocol := sr.NetworkOrder(unix.ETH_P_MPLS_UC)
	return unix.Sendto(r.labelled, frame, 0, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: sr.LoopbackIndex, Halen: 6})
}

func vrfOf(link sr.Link) string {
	if link.IsVRF {
		return link.Name
	}
	return cmp.Or(link.VRF, sr.DefaultVRF)
}

// vrfDevice returns the index of a link's VRF, or 0 for the default one.
func vrfDevice(link sr.Link, links map[string]sr.Link) int {
	if device := links[vrfOf(link)]; device.IsVRF {
		return device.Index
	}
	return 0
}

// source returns an address for an error that leaves by a link: the link's own if
// it has one, or else another in its VRF, where that of a loopback is best.
func source(link sr.Link, links map[string]sr.Link, is4 bool) netip.Addr {
	usable := func(a sr.Address) bool { return a.Local.Is4() == is4 && isHost(a.Local) }
	if at := slices.IndexFunc(link.Addresses, usable); at >= 0 {
		return link.Addresses[at].Local
	}
	var found netip.Addr
	for _, name := range slices.Sorted(maps.Keys(links)) {
		other := links[name]
		at := slices.IndexFunc(other.Addresses, usable)
		if at < 0 || vrfOf(other) != vrfOf(link) {
			continue
		}
		if other.AddressOnly {
			return other.Addresses[at].Local
		}
		found = cmp.Or(found, other.Addresses[at].Local)
	}
	return found
}
