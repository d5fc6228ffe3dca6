// Package prefixmap holds collections of prefixes that are small enough for a
// full table. An sr.Destination takes 48 bytes and has two pointers for the
// garbage collector to follow. Here an IPv4 one in the default VRF takes eight
// bytes, an IPv6 one seventeen, and neither has a pointer.
package prefixmap

import (
	"encoding/binary"
	"net/netip"

	"epe-agent/internal/sr"
)

// A key is a prefix's address followed by its length. Go's maps and its sort
// are much quicker with a number than with five bytes.
type (
	key4 uint64
	key6 [17]byte
)

func pack4(p netip.Prefix) key4 {
	address := p.Addr().As4()
	return key4(binary.BigEndian.Uint32(address[:]))<<8 | key4(uint8(p.Bits()))
}

func pack6(p netip.Prefix) (k key6) {
	*(*[16]byte)(k[:]), k[16] = p.Addr().As16(), byte(p.Bits())
	return k
}

func (k key4) unpack() sr.Destination {
	var address [4]byte
	binary.BigEndian.PutUint32(address[:], uint32(k>>8))
	return sr.InDefaultVRF(netip.PrefixFrom(netip.AddrFrom4(address), int(uint8(k))))
}

func (k key6) unpack() sr.Destination {
	return sr.InDefaultVRF(netip.PrefixFrom(netip.AddrFrom16([16]byte(k[:])), int(k[16])))
}

// A Map maps destinations to values. The zero Map is empty and ready for use.
type Map[V any] struct {
	ipv4   map[key4]V
	ipv6   map[key6]V
	inVRFs map[sr.Destination]V
}

// A Set is a Map that only says which destinations it has. Its values are not
// empty structs because Go would pad those, to no gain.
type Set = Map[bool]

// Len is the number of destinations.
func (m *Map[V]) Len() int { return len(m.ipv4) + len(m.ipv6) + len(m.inVRFs) }

// Get returns a destination's value, and whether it has one.
func (m *Map[V]) Get(d sr.Destination) (v V, ok bool) {
	switch {
	case d.VRF != sr.DefaultVRF:
		v, ok = m.inVRFs[d]
	case d.Prefix.Addr().Is4():
		v, ok = m.ipv4[pack4(d.Prefix)]
	default:
		v, ok = m.ipv6[pack6(d.Prefix)]
	}
	return v, ok
}

// Has reports whether a destination has a value.
func (m *Map[V]) Has(d sr.Destination) bool {
	_, ok := m.Get(d)
	return ok
}

// Set gives a destination a value.
func (m *Map[V]) Set(d sr.Destination, v V) {
	switch {
	case d.VRF != sr.DefaultVRF:
		set(&m.inVRFs, d, v)
	case d.Prefix.Addr().Is4():
		set(&m.ipv4, pack4(d.Prefix), v)
	default:
		set(&m.ipv6, pack6(d.Prefix), v)
	}
}

func set[K comparable, V any](m *map[K]V, k K, v V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[k] = v
}

// Delete removes a destination, if it is there.
func (m *Map[V]) Delete(d sr.Destination) {
	switch {
	case d.VRF != sr.DefaultVRF:
		remove(&m.inVRFs, d)
	case d.Prefix.Addr().Is4():
		remove(&m.ipv4, pack4(d.Prefix))
	default:
		remove(&m.ipv6, pack6(d.Prefix))
	}
}

func remove[K comparable, V any](m *map[K]V, k K) {
	if delete(*m, k); len(*m) == 0 {
		*m = nil // Go never shrinks a map
	}
}

// All yields every destination and its value, in no order. The caller may
// delete the one that it is given.
func (m *Map[V]) All(yield func(sr.Destination, V) bool) {
	for k, v := range m.ipv4 {
		if !yield(k.unpack(), v) {
			return
		}
	}
	for k, v := range m.ipv6 {
		if !yield(k.unpack(), v) {
			return
		}
	}
	for d, v := range m.inVRFs {
		if !yield(d, v) {
			return
		}
	}
}
