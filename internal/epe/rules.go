package epe

import "epe-agent/internal/sr"

// Rules are the operator's wishes. The zero Rules give every eBGP session SIDs.
type Rules struct {
	Off    map[sr.Kind]bool // kinds of SID that are switched off
	Core   []string         // interfaces that lead into our own network
	Exits  []Exit
	Peers  []PeerRule
	Drains []DrainRule
	Sets   []SetRule
	Links  map[string]LinkRule
}

// A Pin fixes a SID's label. The zero Pin leaves it to the allocator.
type Pin struct {
	Label sr.Label
	// Indexed has the SID advertised as an index into the SRGB.
	Indexed bool
}

// A PeerRule changes how the sessions that it matches get their SIDs.
type PeerRule struct {
	Match     Selector
	Disabled  bool
	Pin       Pin
	Weight    uint8
	Adjacency *bool // nil: for multihop sessions only
	LinkPins  map[string]Pin
	Backup    Backup
	// KeepNull lets an explicit null under the SID go on to the peer.
	KeepNull bool
}

func (r *PeerRule) context(via string) sr.Context {
	return sr.Context{Via: via, Group: r.Match.Group, Interface: r.Match.Interface}
}

// A Backup says where a lost exit's traffic goes.
type Backup struct {
	Mode BackupMode
	Peer Selector // for BackupPeer
}

// A BackupMode is one way to choose a backup.
type BackupMode int

// The ways to choose a backup.
const (
	BackupAuto BackupMode = iota
	BackupLookup
	BackupNone
	BackupPeer
)

// A SetRule makes a PeerSet, or one for each AS among its members.
type SetRule struct {
	Name        string
	Members     []MemberRule
	Pin         Pin
	PerASN      bool
	ByBandwidth bool
	Backup      Backup
}

// A MemberRule puts the peers that it matches in a set.
type MemberRule struct {
	Match  Selector
	Link   string // if set, only the peer's adjacency on this link
	Weight uint8
}

// A LinkRule holds what the operator states about an interface.
type LinkRule struct {
	Name       string
	Bandwidth  float64 // bit/s; 0 means the link's speed
	Metric     *uint32
	AdminGroup *uint32
	SRLGs      []uint32
	RemoteID   uint32 // the far end's identifier for the link; 0 if it is unknown
}

// Pins returns every label that the rules pin, whether or not its SID exists.
func (r Rules) Pins() map[sr.Label]bool {
	pins := map[sr.Label]bool{}
	for _, peer := range r.Peers {
		pins[peer.Pin.Label] = true
		for _, pin := range peer.LinkPins {
			pins[pin.Label] = true
		}
	}
	for _, set := range r.Sets {
		pins[set.Pin.Label] = true
	}
	delete(pins, 0)
	return pins
}

// Bandwidth returns a link's capacity in bit/s, or 0 if it is unknown.
func (r Rules) Bandwidth(link sr.Link) float64 {
	if stated := r.Links[link.Name].Bandwidth; stated > 0 {
		return stated
	}
	return link.Speed
}
