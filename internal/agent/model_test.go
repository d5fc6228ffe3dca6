package agent

import (
	"flag"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/alloc"
	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

var histories = flag.Uint64("histories", 2000, "how many seeded histories the model test runs")

// live takes a world through its history, and returns the first broken promise.
func (w *world) live() (broken violation) {
	defer func() {
		if r := recover(); r != nil {
			var ok bool
			if broken, ok = r.(violation); !ok {
				panic(fmt.Sprint(r, "\nafter:\n", strings.Join(w.history, "\n")))
			}
		}
	}()
	for step := range 30 {
		if w.risk = pick(w, 0, 0, 0.05); step > 0 {
			w.history = append(w.history, fmt.Sprint(pick(w, events...)(w)))
		}
		if w.quiet = false; w.random.IntN(5) == 0 { // events may come faster than passes
			continue
		}
		w.settle()
		if w.quiet = w.risk == 0 && w.heard != nil; w.quiet {
			w.checkAtRest()
		}
		w.checkHolds()
	}
	w.history = append(w.history, "all is well again")
	w.converge()
	return ""
}

// converge checks that the history has left no mark: the router ends as one
// that starts clean with the same store.
func (w *world) converge() {
	w.risk, w.silent, w.disk.broken = 0, time.Time{}, false
	w.countAgain()
	clear(w.probes.deadExits)
	calm := func(rounds int) {
		for range rounds { // holds end, reservations end, and those who waited for a label take it
			w.now = w.now.Add(retain + hold)
			w.settle()
			w.connect()
			w.settle()
		}
		w.checkAtRest()
	}
	calm(7)
	w.skipped = false
	writes, retries := w.kernel.writes, w.kernel.routeWrites // a prefix that another program has is tried again
	if calm(1); w.kernel.writes-writes != w.kernel.routeWrites-retries || w.kernel.routeWrites != retries && len(w.report().Faults) == 0 || w.kernel.settings[fib.InputSetting("core")] != 1 {
		w.violated("at rest, %d routes were written, and the settings are %v", w.kernel.writes-writes, w.kernel.settings)
	}

	labels, prefixes, table := maps.Clone(w.kernel.labels), w.kernel.steering(), w.table
	maps.DeleteFunc(w.kernel.labels, func(_ sr.Label, e sr.LabelEntry) bool { return e.Protocol == fib.Protocol })
	sids, rules := maps.Clone(w.kernel.sids), maps.Clone(w.kernel.rules)
	clear(w.kernel.sids)
	objects := w.kernel.objects()
	for id := range w.kernel.nextHops {
		w.kernel.deleteNextHop(id)
	}
	clear(w.kernel.rules)
	w.probes.unsent = true // or else the path whose reply came first could leave its binding SID to the policy
	w.kill()
	w.settle()
	w.connect()
	w.settle()
	// A policy keeps the label that it gets from the file's path before the controller sends a better one of SRv6.
	sameTable := maps.Equal(table, w.table)
	for label, s := range w.loop.last.Plan.ByLabel {
		if s.Owner.Kind == sr.BindingSID && s.Configured && !s.InUse() && labels[label].Hops == nil {
			delete(w.kernel.labels, label)
			for _, path := range w.paths { // and a path that specifies that label is told so
				sameTable = sameTable || path.BindingSID == label
			}
		}
	}
	isRetried := slices.ContainsFunc(w.loop.last.Out.Steered.Groups, func(g sr.SteeredGroup) bool { return g.Refused > 0 })
	sameObjects := objects == w.kernel.objects() || w.kernel.groupLimit < math.MaxInt || isRetried // either may leave a spare group
	if !maps.EqualFunc(labels, w.kernel.labels, sameSplit) || prefixes != w.kernel.steering() || !sameObjects || !sameTable {
		w.violated("the history ends with\n%v\n%v\n%x\nand a clean start with\n%v\n%v\n%x", labels, prefixes, table, w.kernel.labels, w.kernel.steering(), w.table)
	}
	if !maps.EqualFunc(sids, w.kernel.sids, sameSplit) || !maps.Equal(rules, w.kernel.rules) {
		w.violated("the history ends with\n%v\n%v\nand a clean start with\n%v\n%v", sids, rules, w.kernel.sids, w.kernel.rules)
	}
}

// sameSplit allows for the order of slots, and for rounding, which depend on history.
func sameSplit(a, b sr.LabelEntry) bool {
	difference := map[sr.NextHop]float64{}
	for _, hop := range a.Hops {
		difference[hop] += 1 / float64(len(a.Hops))
	}
	for _, hop := range b.Hops {
		difference[hop] -= 1 / float64(len(b.Hops))
	}
	for _, d := range difference {
		if math.Abs(d) > 0.02 {
			return false
		}
	}
	return true
}

func TestPromisesHoldInRandomHistories(t *testing.T) {
	const parts, mostShown = 4, 5
	if testing.Short() {
		*histories = 100
	}
	for part := range uint64(parts) {
		t.Run(fmt.Sprint(part), func(t *testing.T) {
			t.Parallel()
			failures := 0
			for seed := part; seed < *histories; seed += parts {
				w := newWorld(seed)
				if broken := w.live(); broken != "" {
					t.Errorf("seed %d:\n%s\n%s", seed, strings.Join(w.history, "\n"), broken)
					if failures++; failures == mostShown {
						return
					}
				}
			}
		})
	}
}

// These histories are beyond those that are run by default, and each has shown a fault.
func TestRareHistories(t *testing.T) {
	for seed, what := range map[uint64]string{
		21987: "a restarted agent does not know of a steered prefix that contains a first SID",
		25080: "a restart finds a silent exit in the route of a label whose owner is unknown",
		47313: "a route that the wait after a restart keeps is deleted",
		23499: "more prefixes are refused than a part has room for",
		45310: "a clean start gives away a label that a path specifies",
		35773: "a probed path is replaced while its link is down",
		4863:  "a refused prefix keeps a spare group",
		14938: "a dump misses a route of a full group",
	} {
		w := newWorld(seed)
		if broken := w.live(); broken != "" {
			t.Errorf("%s:\n%s\n%s", what, strings.Join(w.history, "\n"), broken)
		}
	}
}

// lateDisk and lateKernel say yes at once, and do the work after the pass. That
// moves their stage behind the others.
type lateDisk struct {
	alloc.Disk
	w *world
}

func (d lateDisk) Write(data []byte) error {
	d.w.late = append(d.w.late, func() { _ = d.Disk.Write(data) })
	return nil
}

type lateKernel struct {
	fib.Kernel
	w *world
}

func (k lateKernel) WriteLabels(ops []fib.LabelOp) map[int]error {
	k.w.late = append(k.w.late, func() { k.Kernel.WriteLabels(ops) })
	return nil
}

func TestTheModelCatchesAWrongOrder(t *testing.T) {
	for order, test := range map[string]struct {
		sabotage func(*world, alloc.Disk, fib.Kernel) (alloc.Disk, fib.Kernel)
		want     string
	}{
		"install, advertise, persist": {
			func(w *world, d alloc.Disk, k fib.Kernel) (alloc.Disk, fib.Kernel) { return lateDisk{d, w}, k }, "installed before it was stored",
		},
		"persist, advertise, install": {
			func(w *world, d alloc.Disk, k fib.Kernel) (alloc.Disk, fib.Kernel) { return d, lateKernel{k, w} }, "promise 1",
		},
		"advertise, persist, install": {
			func(w *world, d alloc.Disk, k fib.Kernel) (alloc.Disk, fib.Kernel) {
				return lateDisk{d, w}, lateKernel{k, w}
			}, "promise 2",
		},
	} {
		w := newWorld(0)
		w.sabotage = test.sabotage
		if broken := w.live(); !strings.Contains(string(broken), test.want) {
			t.Errorf("in the order %s the model says %q, want %q", order, broken, test.want)
		}
	}
}
