package sr

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Loopback is the interface to which a label is popped for another lookup.
const Loopback = "lo"

// A Link is a network interface.
type Link struct {
	Name        string
	Index       int
	Up          bool // enabled, and with carrier
	VRF         string
	IsVRF       bool // the link is the device of a VRF
	AddressOnly bool // it leads to no neighbor: lo, a dummy or a VRF
	MTU         int
	Speed       float64 // bit/s, or 0 if unknown
	SentBytes   uint64
	Addresses   []Address
}

// An Address is one of a link's own, with the subnet that it makes reachable.
type Address struct {
	Local  netip.Addr
	Subnet netip.Prefix
}

// A Target is an address in a VRF.
type Target struct {
	VRF     string
	Address netip.Addr
}

// A Match is the kernel's best route to a Target. Its Prefix is not valid if
// there is none.
type Match struct {
	Prefix netip.Prefix
	BGP    bool // the route was learned by BGP
	Ours   bool // the route steers into an SR Policy
	Hops   []NextHop
}

// A Network is the kernel's state at one moment.
type Network struct {
	Links   map[string]Link
	Matches map[Target]Match
}

// A Stack is a list of labels, outermost first, in a form that can be compared
// and used as a map key.
type Stack string

// MaxStack is the most labels that Linux pushes at once.
const MaxStack = 30

// NewStack returns the stack of the given labels.
func NewStack(labels ...Label) Stack {
	b := make([]byte, 0, 4*MaxStack)
	for _, l := range labels {
		b = binary.BigEndian.AppendUint32(b, uint32(l))
	}
	return Stack(b)
}

// Len is the number of labels.
func (s Stack) Len() int { return len(s) / 4 }

// At returns the label at depth i.
func (s Stack) At(i int) Label { return Label(binary.BigEndian.Uint32([]byte(s[4*i : 4*i+4]))) }

// Outer returns the outermost n labels.
func (s Stack) Outer(n int) Stack { return s[:4*n] }

func (s Stack) String() string {
	labels := make([]string, s.Len())
	for i := range labels {
		labels[i] = fmt.Sprint(s.At(i))
	}
	return strings.Join(labels, "/")
}

// A NextHop is where a packet goes, and the labels or the SRv6 header put on it. It has no
// Gateway if it hands the packet back to this router.
type NextHop struct {
	Link    string
	Gateway netip.Addr
	Push    Stack
	Encap   Encap
}

// Lookup is the next hop that pops a label and routes the packet by IP in a VRF.
func Lookup(vrf string) NextHop {
	if vrf == DefaultVRF || vrf == "" {
		return NextHop{Link: Loopback}
	}
	return NextHop{Link: vrf}
}

// Compare orders next hops.
func (h NextHop) Compare(o NextHop) int {
	return cmp.Or(cmp.Compare(h.Link, o.Link), h.Gateway.Compare(o.Gateway), cmp.Compare(h.Push, o.Push), cmp.Compare(h.Encap, o.Encap))
}

func (h NextHop) String() string {
	text := "lookup"
	if h.Gateway.IsValid() {
		text = h.Gateway.String() + " dev " + h.Link
	} else if h.Link != Loopback {
		text += " in " + h.Link
	}
	if h.Push != "" {
		text += " push " + h.Push.String()
	}
	if h.Encap.Reduced() {
		text += " encap.red " + h.Encap.String()
	} else if h.Encap != "" {
		text += " encap " + h.Encap.String()
	}
	return text
}

// Overhead is the number of bytes that the next hop adds to a packet.
func (h NextHop) Overhead() int { return 4*h.Push.Len() + h.Encap.Overhead() }

// DescribeHops names a route's next hops, each once.
func DescribeHops(hops []NextHop) (text string) {
	const most = 4
	for i, hop := range slices.Compact(slices.SortedFunc(slices.Values(hops), NextHop.Compare)) {
		if i == most {
			return text + ", and more"
		} else if i > 0 {
			text += ", "
		}
		text += hop.String()
	}
	return text
}
