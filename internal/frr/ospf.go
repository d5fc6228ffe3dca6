package frr

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"epe-agent/internal/igp"
)

// OSPF's flags for an Adjacency SID and a prefix SID (RFC 8665 §6.1 and §5).
const (
	adjacencyBackup = 0x80
	adjacencyValue  = 0x40
	prefixMapped    = 0x20
	prefixValue     = 0x08
)

var ospf = protocol{
	name: "OSPF", daemon: "ospfd", version: ospfVersion, read: readOSPF,
	remedy: `"capability opaque", "router-info area", "segment-routing on" and "mpls-te on" under "router ospf"`,
}

// ospfVersion returns our router ID, and then the sums of each area's checksums.
func ospfVersion(ask asker) (string, error) {
	return query(ask, "show ip ospf json", func(reply io.Reader) (string, error) {
		var instance struct {
			RouterID string `json:"routerId"`
			Areas    map[string]struct {
				Router uint64 `json:"lsaRouterChecksum"`
				Opaque uint64 `json:"lsaOpaqueAreaChecksum"`
			} `json:"areas"`
		}
		if err := json.NewDecoder(reply).Decode(&instance); err != nil && !errors.Is(err, io.EOF) {
			return "", unreadable("areas", err)
		}
		return fmt.Sprint(instance.RouterID, " ", instance.Areas), nil
	})
}

func readOSPF(ask asker, version string) ([]igp.Router, error) {
	te, err := query(ask, "show ip ospf mpls-te database json", parseTE)
	if err != nil {
		return nil, err
	}
	self, _, _ := strings.Cut(version, " ")
	routers, byVertex := make([]igp.Router, len(te.Vertices)), map[uint64]*igp.Router{}
	for i, v := range te.Vertices {
		id := netip.AddrFrom4([4]byte{byte(v.ID >> 24), byte(v.ID >> 16), byte(v.ID >> 8), byte(v.ID)}).String()
		routers[i] = igp.Router{ID: id, Name: id, Self: id == self, SRGB: labelBlock(v.SR.First, v.SR.Size)}
		byVertex[v.ID] = &routers[i]
	}
	var nobody igp.Router
	for _, edge := range te.Edges {
		link := igp.Link{Local: parseAddress(edge.Attributes.Local), Remote: parseAddress(edge.Attributes.Remote)}
		for _, sid := range edge.SIDs {
			if sid.Flags.has(adjacencyValue) {
				link.SIDs = withSID(link.SIDs, sid.Label, sid.Flags.has(adjacencyBackup))
			}
		}
		from := cmp.Or(byVertex[edge.From], &nobody)
		from.Links = append(from.Links, link)
	}
	for _, subnet := range te.Subnets {
		if prefix, err := netip.ParsePrefix(subnet.Prefix); err == nil && subnet.SID != nil && !subnet.SID.Flags.has(prefixValue) {
			owner, sid := cmp.Or(byVertex[subnet.Vertex], &nobody), subnet.SID
			owner.Prefixes = append(owner.Prefixes, igp.PrefixSID{Prefix: prefix, Algorithm: sid.Algorithm, Index: sid.Index, Relayed: sid.Flags.has(prefixMapped)})
		}
	}
	return routers, nil
}
