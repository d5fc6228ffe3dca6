package frr

import (
	"encoding/json"
	"io"

	"epe-agent/internal/sr"
)

// A summary is "show bgp vrf all summary json", which is cheap enough to poll.
// It leaves out the neighbors that have no address family.
type summary struct {
	instances map[string]summaryHead // by FRR's name, views too
	lines     map[neighborKey]summaryLine
}

// A summaryHead is what the summary says of an instance. It is zero for one
// that has no neighbor to list.
type summaryHead struct {
	routerID string
	asn      sr.ASN
}

// A summaryLine is a neighbor's line in the summary, which is different whenever
// its session has gone up or down.
type summaryLine struct {
	State       string `json:"state"`
	RemoteAS    sr.ASN `json:"remoteAs"`
	LocalAS     sr.ASN `json:"localAs"`
	Ups         int    `json:"connectionsEstablished"`
	Downs       int    `json:"connectionsDropped"`
	Description string `json:"desc"`
	// Dynamic neighbors count from zero each time, so only this tells two apart.
	Dynamic bool  `json:"dynamicPeer"`
	UpSince int64 `json:"peerUptimeEstablishedEpoch"`
}

// parseSummary reads a summary of about so many neighbors.
func parseSummary(reply io.Reader, size int) (summary, error) {
	in := json.NewDecoder(reply)
	s := summary{instances: map[string]summaryHead{}, lines: make(map[neighborKey]summaryLine, size)}
	return s, unreadable("sessions", eachMember(in, func(vrf string) error {
		var head summaryHead
		err := eachMember(in, func(string) error { // a family
			return eachMember(in, func(field string) error {
				switch field {
				case "routerId":
					return in.Decode(&head.routerID)
				case "as":
					return in.Decode(&head.asn)
				case "peers":
					return s.parseLines(in, vrf)
				default:
					return skip(in)
				}
			})
		})
		s.instances[vrf] = head
		return err
	}))
}

func (s summary) parseLines(in *json.Decoder, vrf string) error {
	return eachMember(in, func(name string) error {
		var line summaryLine
		err := in.Decode(&line)
		if !line.Dynamic { // it wavers by a second, as FRR works it out from two clocks
			line.UpSince = 0
		}
		s.lines[neighborKey{vrf, name}] = line
		return err
	})
}

// A vrf is an entry of "show bgp vrfs json", which lists every instance but the views.
type vrf struct {
	Type      string `json:"type"`
	RouterID  string `json:"routerId"`
	Neighbors int    `json:"numConfiguredPeers"`
}

// isDefault goes by the type, as "bgpd -o" gives the default VRF any name.
func (v vrf) isDefault() bool { return v.Type == "DFLT" }

func parseVRFs(reply io.Reader) (vrfs map[string]vrf, err error) {
	in := json.NewDecoder(reply)
	err = eachMember(in, func(field string) error {
		if field != "vrfs" {
			return skip(in)
		}
		return in.Decode(&vrfs)
	})
	return vrfs, unreadable("VRFs", err)
}
