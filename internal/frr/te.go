package frr

import (
	"bytes"
	"encoding/json"
	"io"
	"regexp"
	"slices"
	"strconv"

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
