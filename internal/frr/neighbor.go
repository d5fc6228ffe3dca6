package frr

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

// A neighborKey names a neighbor as FRR does.
type neighborKey struct{ vrf, name string }

// A neighbor is the part of "show bgp neighbors json" that we read.
type neighbor struct {
	Address     string `json:"bgpNeighborAddr"` // of an unnumbered neighbor
	RemoteAS    sr.ASN `json:"remoteAs"`
	LocalAS     sr.ASN `json:"localAs"`
	CommonAdmin bool   `json:"nbrCommonAdmin"` // the only mark of another member AS
	// FRR sets one of these five. They say what "remote-as" does, which RemoteAS
	// does not while a neighbor with "internal" or "external" is down.
	Internal       bool `json:"nbrInternalLink"`
	External       bool `json:"nbrExternalLink"`
	ConfedInternal bool `json:"nbrConfedInternalLink"`
	ConfedExternal bool `json:"nbrConfedExternalLink"`
	Unspecified    bool `json:"nbrUnspecifiedLink"`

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

// parseNeighbors reads one VRF's neighbors. It passes over the "vrfId" and
// "vrfName" that FRR mixes in with them.
func parseNeighbors(in *json.Decoder, each func(name string, n *neighbor)) error {
	return eachMember(in, func(name string) error {
		var n neighbor
		err := in.Decode(&n)
		if scalar := (*json.UnmarshalTypeError)(nil); errors.As(err, &scalar) && scalar.Field == "" {
			return nil
		}
		if err == nil && n.State == "" {
			err = fmt.Errorf("%q has no bgpState", name)
		}
		if err == nil {
			each(name, &n)
		}
		return err
	})
}

// noSession stands for the earlier state of a neighbor that is new.
var noSession epe.Session

// contradicts reports whether the neighbor shows that a confederation has been
// set up or taken down since the instance's configuration was read.
func (n *neighbor) contradicts(in instance) bool {
	if in.confederation == 0 {
		return n.ConfedInternal || n.ConfedExternal
	}
	return n.Internal || n.External
}

// session makes a session of a neighbor. Before is what it was last time, or nil.
func (n *neighbor) session(name, vrf string, in instance, before *epe.Session) *epe.Session {
	before = cmp.Or(before, &noSession)
	s := &epe.Session{
		VRF: vrf, Neighbor: name, Address: parseAddress(name), ASN: n.RemoteAS,
		Group: n.Group, Description: sr.Printable(n.Description), State: sr.Printable(n.State), Established: n.State == "Established",
	}
	s.GracefulShutdown = in.gracefulShutdown || in.shuttingDown[name] || in.shuttingDown[n.Group]
	// FRR compares the neighbor's AS with the one that we present to it, which in a
	// confederation need not be our own.
	s.Internal = n.Internal || n.ConfedInternal || s.ASN != 0 && (s.ASN == in.asn || s.ASN == n.LocalAS)
	s.Member = n.CommonAdmin && !s.Internal
	if !s.Address.IsValid() {
		s.Interface, s.Address = name, parseAddress(n.Address)
	} else if s.Interface = in.interfaces[name]; s.Interface != "" && s.Address.IsLinkLocalUnicast() {
		s.Neighbor = s.Address.WithZone(s.Interface).String()
	} else {
		s.Interface, s.Neighbor = "", s.Address.String()
	}
	// "passiveNSF" shows only in the state Active; the timer runs through all.
	s.Restarting = !s.Established && (n.StateIs == "passiveNSF" || n.Restart.Timers.Remaining != nil)
	switch {
	case s.Established:
		s.RouterID, s.Local = parseAddress(n.RouterID), parseAddress(n.Local)
		if foreign := parseAddress(n.Foreign); foreign.IsValid() {
			s.Address = foreign
		}
	case s.Restarting && before.Up(): // FRR has forgotten these
		s.Local, s.Address, s.ASN = before.Local, before.Address, before.ASN
	case n.Shutdown:
		s.State = "shut down"
	}
	// A neighbor that is down keeps its router ID and AS, as its rule and its backup
	// need them. It loses them if "remote-as" has since moved it into our AS or out of it.
	if !s.Established && s.Internal == before.Internal {
		s.RouterID, s.ASN = before.RouterID, cmp.Or(s.ASN, before.ASN)
		s.Member = s.Member || n.RemoteAS == 0 && n.ConfedExternal && before.Member
	}
	noRemoteAS := n.Unspecified && n.RemoteAS == 0 // or "remote-as auto"
	mayBeMember := n.ConfedExternal && s.ASN == 0  // in a confederation, "external" covers the other member ASes too
	s.Unclassified = !s.Established && !s.Internal && (noRemoteAS || mayBeMember)
	if s.Restarting {
		s.State = "restarting"
	}
	return s
}
