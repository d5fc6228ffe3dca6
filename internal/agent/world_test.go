package agent

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"epe-agent/internal/alloc"
	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

var ip = netip.MustParseAddr

const (
	hold       = 5 * time.Minute
	retain     = time.Hour
	controller = "10.0.0.100"
	igpLabel   = 16003
)

var configs = func() (configs []*config.Config) {
	for i, more := range []string{
		`set = [{ name = "all", members = [{ asn = 2, weight = 3 }, {}] }]` + exitConfig,
		`set = [{ name = "by", per = "asn", members = [{}] }]
		 peer = [{ match = { address = "10.1.0.2" }, label = 103 }, { match = { asn = 3 }, backup = { asn = 2 } }]` + probedConfig,
		`set = [{ name = "all", label = 200, members = [{ asn = 2 }, { asn = 3, link = "e4", weight = 2 }] }]
		 peer = [{ match = { address = "10.2.0.2" }, label = 103, backup = "none" }, { match = { address = "10.2.0.3" }, enable = false }]`,
		`peer = [{ adjacency = true, backup = "lookup" }]
		 policy = [{ color = 1, endpoint = "192.0.2.9", path = [{ preference = 150, drop-upon-invalid = true, segments = [16003, 7001] }] }]
		 steer = [{ prefixes = ["203.0.113.0/24", "10.0.0.0/8"], color = 1, endpoint = "192.0.2.9" }]` + probedConfig,
		drainedConfig + probedConfig,
	} {
		c, err := config.Parse("model", []byte(more+"\n"+srv6Configs[i%len(srv6Configs)]+`
			labels = { range = [100, 139], retain = "1h" }
			dataplane = { core-interfaces = ["core", "e1"] }
			controller = [{ address = "10.0.0.100", accept-policies = true, export = ["peer-node", "peer-adj", "peer-set", "policy-state", "labeled-unicast"], next-hop = "10.0.0.1" }]`))
		if err != nil {
			panic(err)
		}
		configs = append(configs, c)
	}
	return configs
}()

// A world is a router, its neighbors and its controller, around a real Loop.
type world struct {
	random  *rand.Rand
	now     time.Time
	history []string

	kernel   *fakeKernel
	disk     *fakeDisk
	sessions []epe.Session
	silent   time.Time // since when FRR has not answered
	heard    *epe.Router
	config   *config.Config
	paths    map[rib.NLRI]*policy.CandidatePath
	routes   map[netip.Prefix]sr.Color
	indexes  int

	loop      *Loop // nil while the agent is down
	woken     bool
	connected bool
	partial   bool // the controller has yet to send the rest
	skipped   bool // a dump has missed a route, and there has been no audit since
	risk      float64
	// sabotage lets a test put something between the loop and the world.
	sabotage func(*world, alloc.Disk, fib.Kernel) (alloc.Disk, fib.Kernel)
	late     []func()

	probes probes
	arp    solicitor

	judge
	traffic
}

type crash struct{}

func newWorld(seed uint64) *world {
	w := &world{
		random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0), config: configs[seed%uint64(len(configs))],
		paths: map[rib.NLRI]*policy.CandidatePath{}, routes: map[netip.Prefix]sr.Color{},
	}
	w.disk = &fakeDisk{hazard: w.hazard}
	w.kernel = &fakeKernel{links: map[string]sr.Link{}, routes: map[sr.Target]sr.Match{}, hazard: w.hazard, violated: w.violated, written: w.written}
	w.kernel.groupLimit = []int{math.MaxInt, 1, math.MaxInt, 2}[seed/5%4]
	w.kernel.skips = func() bool {
		skips := w.random.Float64() < 4*w.risk
		w.skipped = w.skipped || skips
		return skips
	}
	w.kernel.igp6 = map[netip.Prefix]bool{netip.MustParsePrefix(igp6Prefixes[0]): true, netip.MustParsePrefix(igp6Prefixes[1]): true}
	w.boot()
	for _, name := range append([]string{"lo", "core"}, peerLinks...) {
		w.addLink(name)
	}
	for i, s := range []struct {
		address string
		asn     sr.ASN
	}{{"10.1.0.2", 2}, {"10.2.0.2", 2}, {"10.2.0.3", 3}, {"192.0.2.6", 3}} {
		w.sessions = append(w.sessions, epe.Session{
			VRF: sr.DefaultVRF, Neighbor: s.address, Address: ip(s.address), Local: ip("192.0.2.1"),
			RouterID: netip.AddrFrom4([4]byte{9, 9, 9, byte(i + 1)}), ASN: s.asn, Established: true,
		})
	}
	w.routeToMultihop("e3", "e4")
	w.counted = seed%3 != 0
	w.judge = judge{owners: map[sr.SID]*ownership{}}
	return w
}

var peerLinks = []string{"e1", "e2", "e3", "e4"}

func subnetOf(link string) byte { return byte(slices.Index(peerLinks, link) + 1) }

func (w *world) addLink(name string) {
	w.indexes++
	link, local := sr.Link{Name: name, Index: w.indexes, Up: true, VRF: sr.DefaultVRF}, netip.AddrFrom4([4]byte{10, subnetOf(name), 0, 1})
	if name != sr.Loopback {
		link.Addresses = []sr.Address{{Local: local, Subnet: netip.PrefixFrom(local, 24).Masked()}}
	} else {
		link.Addresses = []sr.Address{{Local: ip("2001:db8:1::1"), Subnet: netip.MustParsePrefix("2001:db8:1::1/128")}}
	}
	w.kernel.links[name] = link
}

func (w *world) routeToMultihop(links ...string) {
	match := sr.Match{Prefix: netip.MustParsePrefix("192.0.2.6/32")}
	for _, link := range links {
		match.Hops = append(match.Hops, sr.NextHop{Link: link, Gateway: netip.AddrFrom4([4]byte{10, subnetOf(link), 0, 2})})
	}
	w.kernel.routes[sr.Target{VRF: sr.DefaultVRF, Address: ip("192.0.2.6")}] = match
}

func (w *world) boot() {
	w.kernel.sids, w.kernel.rules, w.kernel.source = map[netip.Addr]sr.LabelEntry{}, map[fib.Rule]bool{}, netip.Addr{}
	w.kernel.labels, w.kernel.settings = map[sr.Label]sr.LabelEntry{}, map[string]int{}
	w.kernel.steered, w.kernel.nextHops = map[sr.Destination][]fib.IPRoute{}, map[fib.NextHopID]fib.NextHopObject{}
}

func (w *world) hazard() error {
	switch luck := w.random.Float64(); {
	case luck < w.risk/3:
		panic(crash{})
	case luck < w.risk:
		w.history = append(w.history, "  a call fails")
		return syscall.ENOMEM
	}
	return nil
}

// survive runs some of the agent's code, during which it may die.
func (w *world) survive(work func()) {
	defer func() {
		if r := recover(); r == (crash{}) {
			w.history = append(w.history, "  the agent dies")
			w.kill()
		} else if r != nil {
			panic(r)
		}
	}()
	work()
}

func (w *world) kill() {
	w.loop, w.connected, w.partial, w.heard, w.late = nil, false, false, nil, nil
	w.forgetUnsaved()
}

func (w *world) start() {
	disk, kernel := alloc.Disk(w.disk), fib.Kernel(w.kernel)
	if w.sabotage != nil {
		disk, kernel = w.sabotage(w, disk, kernel)
	}
	var err error
	w.loop, err = NewLoop(w.config, Dependencies{
		Disk: disk, Kernel: kernel, Speaker: w, Counters: w.startCounters(), Initiator: w.probes.restart(), Reflector: &w.probes,
		Solicitor: w.arp.restart(),
		Wake:      func() { w.woken = true }, Clock: func() time.Time { return w.now },
	})
	if err != nil {
		w.violated("the store does not load: %v", err)
	}
}

// tell reports an event to the agent, if it is running.
func (w *world) tell(event func(*fib.FIB)) {
	if w.loop != nil {
		w.survive(func() { event(w.loop.fib) })
	}
}

func (w *world) changed(parts fib.Parts) { w.tell(func(f *fib.FIB) { f.Changed(parts) }) }

// frrState returns what the agent hears from FRR now.
func (w *world) frrState() frr.State {
	if !w.silent.IsZero() {
		return frr.State{Router: w.heard, Err: syscall.ETIMEDOUT, Silent: w.silent}
	}
	w.heard = &epe.Router{ID: ip("192.0.2.1"), ASN: 1, Sessions: slices.Clone(w.sessions)}
	return frr.State{Router: w.heard}
}

// settle runs passes until the loop wants no other at once.
func (w *world) settle() {
	for passes := 0; passes == 0 || w.woken; passes++ {
		if passes > 50 {
			w.violated("the loop does not come to rest")
		}
		if w.loop == nil {
			w.start()
		}
		state := w.frrState()
		w.woken = false
		w.survive(func() {
			w.woken = !w.loop.Pass(w.now, state).After(w.now) || w.woken
			for _, work := range w.late {
				work()
			}
			w.late = nil
		})
		w.woken = w.hearOneProbe() || w.woken
		w.woken = w.arp.hear() || w.woken
	}
}

func (w *world) send(u rib.Update) {
	if w.connected {
		w.loop.rib.Update(controller, u)
	}
}

// connectSlowly has the controller send some of what it has, and no End-of-RIB.
func (w *world) connectSlowly() {
	if w.connected || w.loop == nil {
		return
	}
	w.connected, w.partial = true, true
	w.loop.rib.Up(controller, rib.Restart{Capable: true, Preserved: rib.Families})
	w.sendSome(func() bool { return w.random.IntN(2) == 0 })
}

func (w *world) connect() {
	if w.connectSlowly(); !w.connected || !w.partial {
		return
	}
	w.partial = false
	w.sendSome(func() bool { return true })
	for _, f := range rib.Families {
		w.loop.rib.EndOfRIB(controller, f)
	}
}

func (w *world) sendSome(chosen func() bool) {
	byKey := func(a, b rib.NLRI) int {
		return cmp.Or(a.Compare(b.Key), cmp.Compare(a.Distinguisher, b.Distinguisher))
	}
	for _, nlri := range slices.SortedFunc(maps.Keys(w.paths), byKey) {
		if chosen() {
			w.send(rib.Update{Paths: []*policy.CandidatePath{w.paths[nlri]}})
		}
	}
	for _, prefix := range slices.SortedFunc(maps.Keys(w.routes), netip.Prefix.Compare) {
		if chosen() {
			w.send(coloured(prefix, w.routes[prefix]))
		}
	}
}

func coloured(prefix netip.Prefix, color sr.Color) rib.Update {
	return rib.Update{Routes: []rib.Routes{{Prefixes: []netip.Prefix{prefix}, Intent: policy.NewIntent(ip("192.0.2.9"), policy.ColorCommunity{Color: color})}}}
}

type violation string

func (w *world) violated(format string, args ...any) { panic(violation(fmt.Sprintf(format, args...))) }
