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
	// fullReadEvery bounds how long a change that the summary does not show, such
	// as a neighbor's peer group, goes noSession. A full read is slow in bgpd.
	fullReadEvery = 5 * time.Minute
	// With more neighbors changed than this, one question about all is quicker.
	maxSingleQueries = 100
)

// A reader keeps a copy of the sessions of bgpd up to date, with as few queries as it can.
type reader struct {
	ask       func(command string, parse func(io.Reader) error) error
	vrfs      map[string]vrf
	summary   map[neighborKey]summaryLine
	instances map[string]*instance
	sessions  map[neighborKey]*epe.Session // those in router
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
	summary, err := query(r, "show bgp vrf all summary json", func(reply io.Reader) (map[neighborKey]summaryLine, error) {
		return parseSummary(reply, len(r.summary))
	})
	if err != nil {
		return nil, err
	}
	vrfs, err := query(r, "show bgp vrfs json", parseVRFs)
	if err != nil {
		return nil, err
	}
	changed, full := r.compare(summary)
	full = full || !maps.Equal(vrfs, r.vrfs) || time.Since(r.lastFull) > fullReadEvery
	if !full && len(changed) == 0 {
		return r.router, nil
	}

	sessions := maps.Clone(r.sessions)
	if full {
		if r.instances, err = query(r, "show running-config", parseConfig); err != nil {
			return nil, err
		}
	}
	if err = errRefused; !full && len(changed) <= maxSingleQueries {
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
	next := r.buildRouter(vrfs, sessions)
	if old := r.router; old == nil || old.ID != next.ID || old.ASN != next.ASN || old.MemberASN != next.MemberASN || !slices.Equal(old.Sessions, next.Sessions) {
		r.router, r.sessions = next, sessions
	}
	r.vrfs, r.summary = vrfs, summary
	return r.router, nil
}

// compare returns the neighbors to ask about, and whether the configuration
// must be read again too.
func (r *reader) compare(summary map[neighborKey]summaryLine) (changed []neighborKey, full bool) {
	for k, now := range summary {
		before, known := r.summary[k]
		session := cmp.Or(r.sessions[k], &noSession)
		// The end of a graceful restart does not show in the summary.
		if r.instances[k.vrf] != nil && (now != before || session.Restarting) {
			changed = append(changed, k)
		}
		linkLocalCameUp := now.Ups != before.Ups && parseAddress(k.name).IsLinkLocalUnicast() // perhaps on another interface
		full = full || !known || now.LocalAS != before.LocalAS || now.RemoteAS != before.RemoteAS && session.Internal || linkLocalCameUp
	}
	return changed, full || len(summary) != len(r.summary)
}

func (r *reader) readSome(keys []neighborKey, sessions map[neighborKey]*epe.Session) error {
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

func (r *reader) readAll(reply io.Reader) (map[neighborKey]*epe.Session, error) {
	in, sessions, found := json.NewDecoder(reply), make(map[neighborKey]*epe.Session, len(r.sessions)), false
	err := eachMember(in, func(vrf string) error {
		return parseNeighbors(in, func(name string, n *neighbor) {
			if k, instance := (neighborKey{vrf, name}), r.instances[vrf]; instance != nil {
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

// buildRouter makes a router of the sessions, and has the map point to them there,
// so that each is kept once.
func (r *reader) buildRouter(vrfs map[string]vrf, sessions map[neighborKey]*epe.Session) *epe.Router {
	router := &epe.Router{Sessions: make([]epe.Session, len(sessions))}
	for i, k := range slices.SortedFunc(maps.Keys(sessions), func(j, k neighborKey) int {
		a, b := sessions[j], sessions[k]
		return cmp.Or(cmp.Compare(a.VRF, b.VRF), cmp.Compare(a.Interface, b.Interface), a.Address.Compare(b.Address), cmp.Compare(a.Neighbor, b.Neighbor))
	}) {
		router.Sessions[i] = *sessions[k]
		sessions[k] = &router.Sessions[i]
	}
	if id := parseAddress(vrfs[sr.DefaultVRF].RouterID); id.Is4() && !id.IsUnspecified() {
		router.ID = id
	}
	if in := r.instances[sr.DefaultVRF]; in != nil && in.confederation != 0 {
		router.ASN, router.MemberASN = in.confederation, in.asn
	} else if in != nil {
		router.ASN = in.asn
	}
	return router
}
