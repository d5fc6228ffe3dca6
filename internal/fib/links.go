package fib

import (
	"errors"
	"math"
	"net/netip"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

func isUp(flags uint32) bool {
	const up = unix.IFF_UP | unix.IFF_LOWER_UP | unix.IFF_RUNNING
	return flags&up == up
}

// Links implements Kernel.
func (k *Linux) Links() (map[string]sr.Link, error) {
	k.handleMu.Lock()
	defer k.handleMu.Unlock()
	var list []netlink.Link
	var addresses []netlink.Addr
	var err error = netlink.ErrDumpInterrupted
	for tries := 5; tries > 0 && errors.Is(err, netlink.ErrDumpInterrupted); tries-- {
		if list, err = k.handle.LinkList(); err == nil {
			addresses, err = k.handle.AddrList(nil, netlink.FAMILY_ALL)
		}
	}
	if err != nil {
		return nil, err
	}

	x, vrfs := newIndexes(), map[int]string{}
	for _, l := range list {
		a := l.Attrs()
		x.byName[a.Name], x.byIndex[a.Index] = a.Index, a.Name
		if vrf, isVRF := l.(*netlink.Vrf); isVRF {
			vrfs[a.Index], x.tables[a.Name], x.vrfs[vrf.Table] = a.Name, vrf.Table, a.Name
		}
	}
	owned := map[int][]sr.Address{}
	for _, a := range addresses {
		owned[a.LinkIndex] = append(owned[a.LinkIndex], convertAddress(a))
	}
	links := make(map[string]sr.Link, len(list))
	for _, l := range list {
		a := l.Attrs()
		link := sr.Link{
			Name: a.Name, Index: a.Index, Up: isUp(a.RawFlags), VRF: sr.DefaultVRF, IsVRF: vrfs[a.Index] != "",
			MTU: a.MTU, Speed: k.speed(a.Name), Addresses: owned[a.Index],
		}
		link.AddressOnly = link.IsVRF || link.Name == sr.Loopback || l.Type() == "dummy"
		if vrf := vrfs[a.MasterIndex]; vrf != "" {
			link.VRF = vrf
		}
		if a.Statistics != nil {
			link.SentBytes = a.Statistics.TxBytes
		}
		links[a.Name] = link
	}
	k.indexes.Store(x)
	return links, nil
}

func convertAddress(a netlink.Addr) sr.Address {
	reach := a.IPNet
	if a.Peer != nil {
		reach = a.Peer
	}
	local, _ := netip.AddrFromSlice(a.IP)
	far, _ := netip.AddrFromSlice(reach.IP)
	bits, _ := reach.Mask.Size()
	return sr.Address{Local: local.Unmap(), Subnet: netip.PrefixFrom(far.Unmap(), bits).Masked()}
}

// speed returns a link's speed in bit/s, or 0. It does not read /sys, which may
// show another namespace's links.
func (k *Linux) speed(name string) float64 {
	var command struct { // struct ethtool_cmd
		Command uint32
		_       [8]byte
		Low     uint16
		_       [14]byte
		High    uint16
		_       [14]byte
	}
	command.Command = unix.ETHTOOL_GSET
	request := struct {
		Name [unix.IFNAMSIZ]byte
		Data unsafe.Pointer
		_    [24]byte
	}{Data: unsafe.Pointer(&command)}
	copy(request.Name[:], name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(k.routes.fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	megabits := uint32(command.High)<<16 | uint32(command.Low)
	if errno != 0 || megabits == math.MaxUint32 || megabits == math.MaxUint16 {
		return 0
	}
	return float64(megabits) * 1e6
}

// Source returns the address that the kernel would connect to another from.
func Source(to netip.Addr) (netip.Addr, error) {
	routes, err := netlink.RouteGet(to.AsSlice())
	if len(routes) == 0 {
		return netip.Addr{}, err
	}
	source, _ := netip.AddrFromSlice(routes[0].Src)
	return source.Unmap(), err
}
