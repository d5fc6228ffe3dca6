package sr

import (
	"net/netip"
	"time"
)

// MTU returns the most bytes that fit under what a next hop puts on a packet.
// It is 0 where this router handles the packet again, and nothing is too big yet.
func (h NextHop) MTU(links map[string]Link) int {
	link := links[h.Link]
	if link.MTU == 0 || link.IsVRF || link.Name == Loopback {
		return 0
	}
	return max(link.MTU-h.Overhead(), 1)
}

// MTUs returns the least and the greatest MTU of a route's next hops. Zero
// stands for no limit.
func MTUs(hops []NextHop, links map[string]Link) (least, greatest int) {
	unlimited := false
	for _, hop := range hops {
		mtu := hop.MTU(links)
		if mtu == 0 {
			unlimited = true
		} else if least == 0 || mtu < least {
			least = mtu
		}
		greatest = max(greatest, mtu)
	}
	if unlimited {
		greatest = 0
	}
	return least, greatest
}

// A Handling says what is done with a label's packets as they arrive, besides
// counting them.
type Handling struct {
	Label Label
	// MTU is the most bytes under the label that fit every next hop, and MaxMTU
	// the most that fit any. Zero stands for no limit.
	MTU, MaxMTU int
	// Link is that of a next hop. ICMP errors are routed in its VRF.
	Link string
	// PopNull takes away an explicit null that is alone under the label.
	PopNull bool
	// Held has each packet told apart as new or looping, for a label that has lost its exit.
	Held bool
}

// Drops are the packets that arrived under a label and that the kernel could not forward.
type Drops struct {
	TooBig uint64 `json:"too_big"`
	// MaybeTooBig packets fit some of the label's next hops and not others. The
	// kernel does not say which of them it chose.
	MaybeTooBig uint64 `json:"maybe_too_big"`
	Expired     uint64 `json:"ttl_expired"`
}

// HeldTraffic is what has arrived under a label since it lost its exit.
type HeldTraffic struct {
	// Fresh counts the packets that are not known to loop. It goes down again
	// when a packet that it has counted comes back.
	Fresh int64
	// Looped counts each arrival of a packet that loops, from the second on.
	Looped uint64
}

// A Dropped is a labelled packet whose sender should be told that it was dropped.
type Dropped struct {
	Handling
	Expired bool   // its TTL ran out; otherwise it was too big
	Packet  []byte // its first bytes, from the top label on
}

// ICMPErrors counts the errors that were due for dropped packets, by how they left.
type ICMPErrors struct {
	Routed uint64 `json:"routed"`
	// LabelSwitched errors had no route, and went on under the packet's labels.
	LabelSwitched uint64 `json:"label_switched"`
	Failed        uint64 `json:"failed"`
}

// A TooBig is an SRv6 packet that a router has dropped for its size.
type TooBig struct {
	At        time.Time
	Router    netip.Addr
	Size, MTU int
}
