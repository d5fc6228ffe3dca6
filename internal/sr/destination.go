package sr

import (
	"cmp"
	"net/netip"
)

// A Destination is a prefix in a VRF.
type Destination struct {
	VRF    string
	Prefix netip.Prefix
}

// InDefaultVRF returns a prefix as a destination in the default VRF.
func InDefaultVRF(prefix netip.Prefix) Destination { return Destination{DefaultVRF, prefix} }

// Compare orders destinations.
func (d Destination) Compare(o Destination) int {
	return cmp.Or(cmp.Compare(d.VRF, o.VRF), d.Prefix.Compare(o.Prefix))
}

func (d Destination) String() string {
	if d.VRF == DefaultVRF {
		return d.Prefix.String()
	}
	return d.Prefix.String() + " in vrf " + d.VRF
}

// Covering yields the destinations that contain the target, from the longest
// prefix down to one of the given length.
func (t Target) Covering(shortest int) func(yield func(Destination) bool) {
	return func(yield func(Destination) bool) {
		for bits := t.Address.BitLen(); bits >= shortest; bits-- {
			if !yield(Destination{t.VRF, netip.PrefixFrom(t.Address, bits).Masked()}) {
				return
			}
		}
	}
}
