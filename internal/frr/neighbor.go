package frr

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"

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

// eachMember calls each for every member of the JSON object that comes next. Each
// must decode the member's value.
func eachMember(in *json.Decoder, each func(name string) error) error {
	if token, err := in.Token(); token != json.Delim('{') {
		return cmp.Or(err, errors.New("an object is missing"))
	}
	for in.More() {
		name, err := in.Token()
		if err == nil {
			err = each(fmt.Sprint(name))
		}
		if err != nil {
			return err
		}
	}
	_, err := in.Token()
	return err
}

func skip(in *json.Decoder) error { return in.Decode(new(json.RawMessage)) }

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

func unreadable(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("its list of %s cannot be read: %w", what, err)
}

func parseAddress(text string) netip.Addr {
	a, _ := netip.ParseAddr(text) // "Unknown" and "none" are no address
	return a.Unmap().WithZone("")
}

// noSession stands for the earlier state of a neighbor that is new.
var noSession epe.Session

// session makes a session of a neighbor. Before is what it was last time, or nil.
func (n *neighbor) session(k neighborKey, in *instance, before *epe.Session) *epe.Session {
	before = cmp.Or(before, &noSession)
	s := &epe.Session{
		VRF: k.vrf, Neighbor: k.name, Address: parseAddress(k.name), ASN: n.RemoteAS,
		Group: n.Group, Description: sr.Printable(n.Description), State: sr.Printable(n.State), Established: n.State == "Established",
		Member: n.CommonAdmin,
	}
	if !s.Address.IsValid() {
		s.Interface, s.Address = k.name, parseAddress(n.Address)
	} else if s.Interface = in.interfaces[k.name]; s.Interface != "" && s.Address.IsLinkLocalUnicast() {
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
	if !s.Established { // who it was still matters, to its rule and its backup
		s.RouterID, s.ASN = before.RouterID, cmp.Or(s.ASN, before.ASN)
	}
	if s.Restarting {
		s.State = "restarting"
	}
	// FRR's own "nbrInternalLink" is wrong for some neighbors that are down.
	s.Internal = in.internal[k.name] || in.internal[n.Group] || s.ASN == in.asn || s.ASN != 0 && s.ASN == n.LocalAS
	s.Member = s.Member && !s.Internal
	return s
}

// A summaryLine is a neighbor's line in the summary: cheap to poll, and different
// whenever its session has changed.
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

// parseSummary reads "show bgp vrf all summary json", of about so many neighbors.
func parseSummary(reply io.Reader, size int) (map[neighborKey]summaryLine, error) {
	in, summary := json.NewDecoder(reply), make(map[neighborKey]summaryLine, size)
	return summary, unreadable("sessions", eachMember(in, func(vrf string) error {
		return eachMember(in, func(string) error { // a family
			return eachMember(in, func(field string) error {
				if field != "peers" {
					return skip(in)
				}
				return eachMember(in, func(name string) error {
					var p summaryLine
					err := in.Decode(&p)
					if !p.Dynamic { // it wavers by a second, as FRR works it out from two clocks
						p.UpSince = 0
					}
					summary[neighborKey{vrf, name}] = p
					return err
				})
			})
		})
	}))
}

// A vrf is an entry of "show bgp vrfs json".
type vrf struct {
	RouterID  string `json:"routerId"`
	Neighbors int    `json:"numConfiguredPeers"`
}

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
