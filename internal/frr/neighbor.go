package frr

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

// A key names a neighbor as FRR does.
type key struct{ vrf, name string }

// A neighbor is the part of "show bgp neighbors json" that we read.
type neighbor struct {
	Address     string `json:"bgpNeighborAddr"` // of an unnumbered neighbor
	RemoteAS    sr.ASN `json:"remoteAs"`
	LocalAS     sr.ASN `json:"localAs"`
	CommonAdmin bool   `json:"nbrCommonAdmin"` // the only mark of another member AS
	State       string `json:"bgpState"`
	StateIs     string `json:"bgpStateIs"`
	Shutdown    bool   `json:"adminShutDown"`
	RouterID    string `json:"remoteRouterId"`
	Local       string `json:"hostLocal"`
	Foreign     string `json:"hostForeign"`
	Group       string `json:"peerGroup"`
	Description string `json:"nbrDesc"`
	Restart     struct {
		Timers struct {
			Remaining *int `json:"restartTimerRemaining"`
		} `json:"timers"`
	} `json:"gracefulRestartInfo"`
}

// orScalar decodes an object into T, and passes over the "vrfId" and "vrfName"
// that FRR mixes in with the objects.
type orScalar[T any] struct{ value *T }

func (o *orScalar[T]) UnmarshalJSON(data []byte) error {
	if data[0] != '{' {
		return nil
	}
	return json.Unmarshal(data, &o.value)
}

// parseNeighbors reads "show bgp vrf all neighbors json".
func parseNeighbors(reply []byte) (map[key]*neighbor, error) {
	var vrfs map[string]map[string]orScalar[neighbor]
	if err := json.Unmarshal(reply, &vrfs); err != nil || vrfs == nil {
		return nil, unreadable("neighbors", err)
	}
	neighbors := map[key]*neighbor{}
	for vrf, entries := range vrfs {
		for name, entry := range entries {
			if n := entry.value; n != nil && n.State == "" {
				return nil, unreadable("neighbors", fmt.Errorf("%q has no bgpState", name))
			} else if n != nil {
				neighbors[key{vrf, name}] = n
			}
		}
	}
	return neighbors, nil
}

func unreadable(what string, err error) error {
	if err == nil {
		err = errors.New("it is empty")
	}
	return fmt.Errorf("its list of %s cannot be read: %w", what, err)
}

func address(text string) netip.Addr {
	a, _ := netip.ParseAddr(text) // "Unknown" and "none" are no address
	return a.Unmap().WithZone("")
}

// session makes a session of a neighbor. Before is what it was last time.
func (n *neighbor) session(k key, in *instance, before epe.Session) epe.Session {
	s := epe.Session{
		VRF: k.vrf, Neighbor: k.name, Address: address(k.name), ASN: n.RemoteAS,
		Group: n.Group, Description: sr.Printable(n.Description), State: sr.Printable(n.State), Established: n.State == "Established",
		Member: n.CommonAdmin,
	}
	if !s.Address.IsValid() {
		s.Interface, s.Address = k.name, address(n.Address)
	} else if s.Interface = in.interfaces[k.name]; s.Interface != "" && s.Address.IsLinkLocalUnicast() {
		s.Neighbor = s.Address.WithZone(s.Interface).String()
	} else {
		s.Interface, s.Neighbor = "", s.Address.String()
	}
	// "passiveNSF" shows only in the state Active; the timer runs through all.
	s.Restarting = !s.Established && (n.StateIs == "passiveNSF" || n.Restart.Timers.Remaining != nil)
	switch {
	case s.Established:
		s.RouterID, s.Local = address(n.RouterID), address(n.Local)
		if foreign := address(n.Foreign); foreign.IsValid() {
			s.Address = foreign
		}
	case s.Restarting && before.Up(): // FRR has forgotten these
		s.RouterID, s.Local, s.Address, s.ASN = before.RouterID, before.Local, before.Address, before.ASN
	case n.Shutdown:
		s.State = "shut down"
	}
	if s.Restarting {
		s.State = "restarting"
	}
	// FRR's own "nbrInternalLink" is wrong for some neighbors that are down.
	s.Internal = in.internal[k.name] || in.internal[n.Group] || s.ASN == in.asn || s.Established && s.ASN == n.LocalAS
	s.Member = s.Member && !s.Internal
	return s
}

// A pulse is a neighbor's line in the summary: cheap to poll, and different
// whenever its session has changed.
type pulse struct {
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

// parseSummary reads "show bgp vrf all summary json".
func parseSummary(reply []byte) (map[key]pulse, error) {
	var vrfs map[string]map[string]struct {
		Peers map[string]pulse `json:"peers"`
	}
	if err := json.Unmarshal(reply, &vrfs); err != nil || vrfs == nil {
		return nil, unreadable("sessions", err)
	}
	pulses := map[key]pulse{}
	for vrf, families := range vrfs {
		for _, family := range families {
			for name, p := range family.Peers {
				if !p.Dynamic { // it wavers by a second, as FRR works it out from two clocks
					p.UpSince = 0
				}
				pulses[key{vrf, name}] = p
			}
		}
	}
	return pulses, nil
}

// A vrf is an entry of "show bgp vrfs json".
type vrf struct {
	RouterID  string `json:"routerId"`
	Neighbors int    `json:"numConfiguredPeers"`
}

func parseVRFs(reply []byte) (map[string]vrf, error) {
	var all *struct {
		VRFs map[string]vrf `json:"vrfs"`
	}
	if err := json.Unmarshal(reply, &all); err != nil || all == nil {
		return nil, unreadable("VRFs", err)
	}
	return all.VRFs, nil
}
