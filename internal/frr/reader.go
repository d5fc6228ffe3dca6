package frr

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

const (
	// fullEvery bounds how long a change that the summary does not show, such
	// as a neighbor's peer group, goes unseen. A full read is slow in bgpd.
	fullEvery = 5 * time.Minute
	// With more neighbors changed than this, one question about all is quicker.
	oneByOne = 100
)

// A reader asks bgpd for as little as will keep its picture true.
type reader struct {
	ask       func(command string, parse func(io.Reader) error) error
	vrfs      map[string]vrf
	pulses    map[key]pulse
	instances map[string]*instance
	sessions  map[key]*epe.Session // those in router
	router    *epe.Router
	lastFull  time.Time
}

// Read returns what bgpd says now.
func Read(ctx context.Context, dir string) (*epe.Router, error) {
	v, err := dial(ctx, Socket(dir, "bgpd"))
	if err != nil {
		return nil, err
	}
	defer v.close()
	return (&reader{ask: v.ask}).poll()
}

func query[T any](r *reader, command string, parse func(io.Reader) (T, error)) (result T, err error) {
	err = r.ask(command, func(reply io.Reader) (err error) {
		result, err = parse(reply)
		return err
	})
	return result, err
}

// poll returns the router: the same pointer as last time if nothing has changed.
func (r *reader) poll() (*epe.Router, error) {
	pulses, err := query(r, "show bgp vrf all summary json", func(reply io.Reader) (map[key]pulse, error) {
		return parseSummary(reply, len(r.pulses))
	})
	if err != nil {
		return nil, err
	}
	vrfs, err := query(r, "show bgp vrfs json", parseVRFs)
	if err != nil {
		return nil, err
	}
	changed, full := r.compare(pulses)
	full = full || !maps.Equal(vrfs, r.vrfs) || time.Since(r.lastFull) > fullEvery
	if !full && len(changed) == 0 {
		return r.router, nil
	}

	sessions := maps.Clone(r.sessions)
	if full {
		if r.instances, err = query(r, "show running-config", parseConfig); err != nil {
			return nil, err
		}
	}
	if err = errRefused; !full && len(changed) <= oneByOne {
		err = r.readSome(changed, sessions)
	}
	if errors.Is(err, errRefused) {
		sessions, err = query(r, "show bgp vrf all neighbors json", r.readAll)
	}
	if err != nil {
		return nil, err
	}
	if full {
		r.lastFull = time.Now()
	}
	next := r.describe(vrfs, sessions)
	if old := r.router; old == nil || old.ID != next.ID || old.ASN != next.ASN || old.MemberASN != next.MemberASN || !slices.Equal(old.Sessions, next.Sessions) {
		r.router, r.sessions = next, sessions
	}
	r.vrfs, r.pulses = vrfs, pulses
	return r.router, nil
}

// compare returns the neighbors to ask about, and whether the configuration
// must be read again too.
func (r *reader) compare(pulses map[key]pulse) (changed []key, full bool) {
	for k, now := range pulses {
		before, known := r.pulses[k]
		session := cmp.Or(r.sessions[k], &unseen)
		// The end of a graceful restart does not show in the summary.
		if r.instances[k.vrf] != nil && (now != before || session.Restarting) {
			changed = append(changed, k)
		}
		linkLocalCameUp := now.Ups != before.Ups && address(k.name).IsLinkLocalUnicast() // perhaps on another interface
		full = full || !known || now.LocalAS != before.LocalAS || now.RemoteAS != before.RemoteAS && session.Internal || linkLocalCameUp
	}
	return changed, full || len(pulses) != len(r.pulses)
}

func (r *reader) readSome(keys []key, sessions map[key]*epe.Session) error {
	for _, k := range keys {
		found := false
		err := r.ask(fmt.Sprintf("show bgp vrf %s neighbors %s json", k.vrf, k.name), func(reply io.Reader) error {
			return unreadable("neighbors", parseNeighbors(json.NewDecoder(reply), func(name string, n *neighbor) {
				if name == k.name {
					sessions[k], found = n.session(k, r.instances[k.vrf], sessions[k]), true
				}
			}))
		})
		if !found || err != nil {
			return cmp.Or(err, errRefused) // it has just gone, perhaps: the whole list will tell
		}
	}
	return nil
}

func (r *reader) readAll(reply io.Reader) (map[key]*epe.Session, error) {
	in, sessions, found := json.NewDecoder(reply), make(map[key]*epe.Session, len(r.sessions)), false
	err := members(in, func(vrf string) error {
		return parseNeighbors(in, func(name string, n *neighbor) {
			if k, instance := (key{vrf, name}), r.instances[vrf]; instance != nil {
				sessions[k] = n.session(k, instance, r.sessions[k])
			}
			found = true
		})
	})
	if found && len(r.instances) == 0 {
		return nil, errors.New("it has neighbors, and its running configuration has no \"router bgp\"")
	}
	return sessions, unreadable("neighbors", err)
}

// describe makes a router of the sessions, and has the map point to them there,
// so that each is kept once.
func (r *reader) describe(vrfs map[string]vrf, sessions map[key]*epe.Session) *epe.Router {
	router := &epe.Router{Sessions: make([]epe.Session, len(sessions))}
	for i, k := range slices.SortedFunc(maps.Keys(sessions), func(j, k key) int {
		a, b := sessions[j], sessions[k]
		return cmp.Or(cmp.Compare(a.VRF, b.VRF), cmp.Compare(a.Interface, b.Interface), a.Address.Compare(b.Address), cmp.Compare(a.Neighbor, b.Neighbor))
	}) {
		router.Sessions[i] = *sessions[k]
		sessions[k] = &router.Sessions[i]
	}
	if id := address(vrfs[sr.DefaultVRF].RouterID); id.Is4() && !id.IsUnspecified() {
		router.ID = id
	}
	if in := r.instances[sr.DefaultVRF]; in != nil && in.confederation != 0 {
		router.ASN, router.MemberASN = in.confederation, in.asn
	} else if in != nil {
		router.ASN = in.asn
	}
	return router
}
