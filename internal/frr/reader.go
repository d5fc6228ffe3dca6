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
	// countEvery is how often the neighbors are counted, which finds those that the
	// summary leaves out.
	countEvery = 30 * time.Second
	// sweepEvery bounds how long any other change that the summary does not show,
	// such as the peer group of a neighbor that is down, goes unseen.
	sweepEvery = 5 * time.Minute
	// The running configuration is read every configEvery, and less often if it is long.
	// bgpd prints about 80 lines in a millisecond, so this takes about 1% of its time.
	configEvery  = 5 * time.Second
	pausePerLine = time.Millisecond
	// With more neighbors changed than this, one question about all is quicker.
	maxSingleQueries = 100
)

// A reader keeps a copy of the sessions of bgpd up to date, with as few queries as it can.
type reader struct {
	ask asker
	// followed returns the sessions to ask about in every poll. It may be nil.
	followed func() []*epe.Session

	summary  summary
	vrfs     map[string]vrf
	config   runningConfig
	sessions map[neighborKey]*epe.Session // those in router
	router   *epe.Router

	// trusted says that the last poll ran to its end, on this connection.
	trusted        bool
	counted, swept time.Time
	configRead     time.Time
}

// A Snapshot is what bgpd says at one moment.
type Snapshot struct {
	*epe.Router
	// LogsCommands says that bgpd writes each of our queries to its log.
	LogsCommands bool
}

// Inspect returns what bgpd says now.
func Inspect(ctx context.Context, dir string) (Snapshot, error) {
	v, err := dial(ctx, Socket(dir, "bgpd"))
	if err != nil {
		return Snapshot{}, err
	}
	defer v.close()
	r := &reader{ask: v.ask}
	router, err := r.poll()
	return Snapshot{Router: router, LogsCommands: r.config.logsCommands}, err
}

// Read returns the router that bgpd describes now.
func Read(ctx context.Context, dir string) (*epe.Router, error) {
	snapshot, err := Inspect(ctx, dir)
	return snapshot.Router, err
}

func query[T any](ask asker, command string, parse func(io.Reader) (T, error)) (result T, err error) {
	err = ask(command, func(reply io.Reader) (err error) {
		result, err = parse(reply)
		return err
	})
	return result, err
}

// poll returns the router: the same pointer as last time if nothing has changed.
func (r *reader) poll() (*epe.Router, error) {
	fresh := !r.trusted
	r.trusted = false
	latest, err := query(r.ask, "show bgp vrf all summary json", func(reply io.Reader) (summary, error) {
		return parseSummary(reply, len(r.summary.lines))
	})
	if err != nil {
		return nil, err
	}
	stale, err := r.findStale(latest, fresh)
	if err != nil {
		return nil, err
	}
	r.summary = latest
	sessions, err := r.refresh(stale)
	if err != nil {
		return nil, err
	}
	if stale.any() {
		if next := r.buildRouter(sessions); !sameRouter(r.router, next) {
			r.router, r.sessions = next, sessions
		}
	}
	r.trusted = true
	return r.router, nil
}

func sameRouter(a, b *epe.Router) bool {
	return a != nil && a.ID == b.ID && a.ASN == b.ASN && a.MemberASN == b.MemberASN &&
		slices.Equal(a.Sessions, b.Sessions) && slices.Equal(a.GracefulShutdown, b.GracefulShutdown)
}

// refresh reads again what is stale, and returns all the sessions.
func (r *reader) refresh(stale staleness) (sessions map[neighborKey]*epe.Session, err error) {
	if stale.config {
		if _, err = r.readConfig(); err != nil {
			return nil, err
		}
	}
	if !stale.any() {
		return r.sessions, nil
	}
	u := update{reader: r, sessions: maps.Clone(r.sessions)}
	for _, k := range stale.gone {
		delete(u.sessions, k)
	}
	fewChanged := !stale.config && !stale.all && len(stale.changed) <= maxSingleQueries
	if fewChanged {
		err = u.readSome(stale.changed)
	}
	if !fewChanged || errors.Is(err, errRefused) {
		err = r.ask("show bgp vrf all neighbors json", u.readAll)
	}
	if err == nil && u.contradicted && !stale.config {
		return r.refresh(staleness{config: true})
	}
	return u.sessions, err
}

// readConfig reads the running configuration, and reports whether the part that we use has changed.
func (r *reader) readConfig() (changed bool, err error) {
	config, err := query(r.ask, "show running-config", parseConfig)
	if err != nil {
		return false, err
	}
	changed = !maps.EqualFunc(config.instances, r.config.instances, instance.equal)
	r.config, r.configRead = config, time.Now()
	return changed, nil
}

// pause returns how long a reading of the configuration stands.
func (c runningConfig) pause() time.Duration {
	return max(configEvery, min(time.Duration(c.lines)*pausePerLine, sweepEvery))
}

// instance returns the configuration of the instance that FRR calls name, and the
// name that the agent has for its VRF. It reports false for a view.
func (r *reader) instance(name string) (in instance, vrf string, found bool) {
	v, found := r.vrfs[name]
	if v.isDefault() {
		return r.config.instances[""], sr.DefaultVRF, true
	}
	return r.config.instances[name], name, found
}

// An update is the sessions, as one poll's answers come in.
type update struct {
	*reader
	sessions map[neighborKey]*epe.Session
	// contradicted says that a neighbor does not fit the running configuration as we have it.
	contradicted bool
}

func (u *update) add(k neighborKey, n *neighbor) {
	if in, vrf, found := u.instance(k.vrf); found {
		u.sessions[k] = n.session(k.name, vrf, in, u.reader.sessions[k])
		u.contradicted = u.contradicted || vrf == sr.DefaultVRF && n.contradicts(in)
	}
}

func (u *update) readSome(keys []neighborKey) error {
	for _, k := range keys {
		found := false
		err := u.ask(fmt.Sprintf("show bgp vrf %s neighbors %s json", k.vrf, k.name), func(reply io.Reader) error {
			return unreadable("neighbors", parseNeighbors(json.NewDecoder(reply), func(name string, n *neighbor) {
				if name == k.name {
					u.add(k, n)
					found = true
				}
			}))
		})
		if !found || err != nil {
			return cmp.Or(err, errRefused) // it has just gone, perhaps: the whole list will tell
		}
	}
	return nil
}

func (u *update) readAll(reply io.Reader) error {
	in := json.NewDecoder(reply)
	u.sessions = make(map[neighborKey]*epe.Session, len(u.sessions))
	err := eachMember(in, func(vrf string) error {
		return parseNeighbors(in, func(name string, n *neighbor) { u.add(neighborKey{vrf, name}, n) })
	})
	if len(u.sessions) > 0 && len(u.config.instances) == 0 {
		return errors.New("it has neighbors, and its running configuration has no \"router bgp\"")
	}
	return unreadable("neighbors", err)
}

// buildRouter makes a router of the sessions, and has the map point to them there,
// so that each is kept once.
func (r *reader) buildRouter(sessions map[neighborKey]*epe.Session) *epe.Router {
	router := &epe.Router{Sessions: make([]epe.Session, len(sessions))}
	for i, k := range slices.SortedFunc(maps.Keys(sessions), func(j, k neighborKey) int {
		a, b := sessions[j], sessions[k]
		return cmp.Or(cmp.Compare(a.VRF, b.VRF), cmp.Compare(a.Interface, b.Interface), a.Address.Compare(b.Address), cmp.Compare(a.Neighbor, b.Neighbor))
	}) {
		router.Sessions[i] = *sessions[k]
		sessions[k] = &router.Sessions[i]
	}
	if id := parseAddress(r.vrfs[r.defaultName()].RouterID); id.Is4() && !id.IsUnspecified() {
		router.ID = id
	}
	for _, name := range slices.Sorted(maps.Keys(r.vrfs)) {
		if in, vrf, _ := r.instance(name); in.gracefulShutdown {
			router.GracefulShutdown = append(router.GracefulShutdown, vrf)
		}
	}
	if in := r.config.instances[""]; in.confederation != 0 {
		router.ASN, router.MemberASN = in.confederation, in.asn
	} else {
		router.ASN = in.asn
	}
	return router
}

// defaultName returns FRR's name for the default VRF, or "" if that has no instance.
func (r *reader) defaultName() string {
	for name, v := range r.vrfs {
		if v.isDefault() {
			return name
		}
	}
	return ""
}
