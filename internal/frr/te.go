package frr

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"epe-agent/internal/igp"
	"epe-agent/internal/sr"
)

// A teDatabase is the part of FRR's traffic engineering database that we read.
// isisd and ospfd print it alike.
type teDatabase struct {
	Vertices []struct {
		ID       uint64 `json:"vertex-id"` // the system ID, or OSPF's router ID
		RouterID string `json:"router-id"`
		SR       struct {
			First uint32 `json:"srgb-lower"`
			Size  uint32 `json:"srgb-size"`
		} `json:"segment-routing"`
	} `json:"vertices"`
	Edges []struct {
		From       uint64 `json:"local-vertex-id"`
		Attributes struct {
			Local  string `json:"local-address"`
			Remote string `json:"remote-address"`
		} `json:"edge-attributes"`
		SIDs []struct {
			Label sr.Label `json:"adj-sid"`
			Flags teFlags  `json:"flags"`
		} `json:"segment-routing"`
	} `json:"edges"`
	Subnets []struct {
		Prefix string `json:"subnet-id"`
		Vertex uint64 `json:"vertex-id"`
		SID    *struct {
			Index     uint32  `json:"pref-sid"`
			Algorithm uint8   `json:"algo"`
			Flags     teFlags `json:"flags"`
		} `json:"segment-routing"`
	} `json:"subnets"`
}

// teFlags are a SID's flags as the IGP carries them, written like "0x60".
type teFlags string

func (f teFlags) has(flag uint64) bool {
	flags, _ := strconv.ParseUint(string(f), 0, 8)
	return flags&flag != 0
}

// OSPF's flags for an Adjacency SID and a prefix SID (RFC 8665 §6.1 and §5).
const (
	adjacencyBackup = 0x80
	adjacencyValue  = 0x40
	prefixMapped    = 0x20
	prefixValue     = 0x08
)

// teOff is what stands in place of an area's database without "mpls-te on".
var teOff = regexp.MustCompile(`(?m)^MPLS-TE .*$`)

// parseTE reads a database or a part of one, which comes as one object for each area.
func parseTE(reply io.Reader) (te teDatabase, err error) {
	text, err := io.ReadAll(reply)
	for in := json.NewDecoder(bytes.NewReader(teOff.ReplaceAll(text, nil))); err == nil && in.More(); {
		var area struct {
			teDatabase
			Whole teDatabase `json:"ted"`
		}
		err = in.Decode(&area)
		te.Vertices = slices.Concat(te.Vertices, area.Vertices, area.Whole.Vertices)
		te.Edges, te.Subnets = append(te.Edges, area.Whole.Edges...), append(te.Subnets, area.Whole.Subnets...)
	}
	return te, unreadable("routers", err)
}

// labelBlock returns the range of so many labels, or none if they do not all exist.
func labelBlock(first, size uint32) sr.Range {
	if size == 0 || sr.Label(first) < sr.MinLabel || uint64(first)+uint64(size) > 1<<20 {
		return sr.Range{}
	}
	return sr.Range{First: sr.Label(first), Last: sr.Label(first + size - 1)}
}

// withSID adds an Adjacency SID to a link's, among which the protected ones come last.
func withSID(labels []sr.Label, label sr.Label, protected bool) []sr.Label {
	switch {
	case label < sr.MinLabel || label > sr.MaxLabel:
		return labels
	case protected:
		return append(labels, label)
	default:
		return slices.Insert(labels, 0, label)
	}
}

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
