package frr

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

// A staleness says what a poll must read again. The running configuration costs
// most, as bgpd stops to print every prefix list. It alone has a confederation's
// identifier, the interface of a link-local neighbor, and the AS of an instance
// with no neighbors, so it is read when one of these may have changed. Nothing else
// shows graceful-shutdown either, not even by a hint, so it is also read on a timer.
type staleness struct {
	config   bool // the running configuration, and then every neighbor
	all      bool // every neighbor
	routerID bool // nothing more: it came with the list of VRFs
	changed  []neighborKey
	gone     []neighborKey
}

func (s staleness) any() bool {
	return s.config || s.all || s.routerID || len(s.changed)+len(s.gone) > 0
}

// findStale compares the latest summary with what the reader has. It reads the
// list of VRFs again if that is due. Fresh says that nothing read earlier counts.
func (r *reader) findStale(latest summary, fresh bool) (stale staleness, err error) {
	now := time.Now()
	countDue := now.Sub(r.counted) > countEvery
	awaitsID := r.router != nil && r.router.ASN != 0 && !r.router.ID.IsValid() // zebra supplies it a little later
	if fresh || countDue || awaitsID || !maps.Equal(latest.instances, r.summary.instances) {
		vrfs, err := query(r.ask, "show bgp vrfs json", parseVRFs)
		if err != nil {
			return stale, err
		}
		stale.routerID = !maps.EqualFunc(vrfs, r.vrfs, func(a, b vrf) bool { return a.RouterID == b.RouterID })
		stale.config = !maps.EqualFunc(vrfs, r.vrfs, func(a, b vrf) bool { return a.Type == b.Type })
		r.vrfs, r.counted = vrfs, now
		stale.all = countDue && r.miscounted()
	}
	if fresh || now.Sub(r.swept) > sweepEvery {
		stale.all, r.swept = true, now
		stale.config = stale.config || fresh
	}
	for name, head := range latest.instances {
		if in, _, found := r.instance(name); found && head.asn != 0 && head != r.summary.instances[name] {
			stale.config = stale.config || head.asn != in.asn
		}
	}
	r.compareLines(latest, &stale)
	r.addFollowed(&stale)
	if !stale.config && now.Sub(r.configRead) > r.config.pause() {
		changed, err := r.readConfig()
		stale.all = stale.all || changed
		return stale, err
	}
	return stale, nil
}

// miscounted reports whether bgpd has more or fewer neighbors than we know of.
func (r *reader) miscounted() bool {
	total := 0
	for _, v := range r.vrfs {
		total += v.Neighbors
	}
	return total != len(r.sessions)
}

func isLinkLocal(k neighborKey) bool { return parseAddress(k.name).IsLinkLocalUnicast() }

func (r *reader) compareLines(latest summary, stale *staleness) {
	for k, line := range latest.lines {
		before, known := r.summary.lines[k]
		// The end of a graceful restart does not show in the summary.
		if line == before && !cmp.Or(r.sessions[k], &noSession).Restarting {
			continue
		}
		in, _, found := r.instance(k.vrf)
		if !found {
			continue
		}
		stale.changed = append(stale.changed, k)
		mayHaveMoved := isLinkLocal(k) && (!known || line.Ups != before.Ups) // to another interface
		newIdentifier := in.confederation != 0 && known && line.LocalAS != before.LocalAS
		stale.config = stale.config || !line.Dynamic && (mayHaveMoved || newIdentifier)
	}
	for k, before := range r.summary.lines {
		if _, listed := latest.lines[k]; !listed && before.Dynamic {
			stale.gone = append(stale.gone, k)
		} else if !listed { // it may only have lost its last address family
			stale.all = true
		}
	}
}

// addFollowed adds the neighbors that the reader has been told to follow. The
// summary shows neither "remote-as" nor the peer group of one that is down.
func (r *reader) addFollowed(stale *staleness) {
	if r.followed == nil {
		return
	}
	for _, s := range r.followed() {
		if k := r.keyOf(s); r.sessions[k] != nil && !slices.Contains(stale.changed, k) {
			stale.changed = append(stale.changed, k)
		}
	}
}

func (r *reader) keyOf(s *epe.Session) neighborKey {
	k := neighborKey{s.VRF, s.Neighbor}
	if s.VRF == sr.DefaultVRF {
		k.vrf = r.defaultName()
	}
	if address := parseAddress(s.Neighbor); address.IsValid() {
		k.name = address.String() // without its zone
	}
	return k
}
