package agent

import (
	"fmt"
	"maps"
	"net/netip"
	"time"

	"epe-agent/internal/fib"
	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

func pick[T any](w *world, from ...T) T { return from[w.random.IntN(len(from))] }

// someLabel favours those that the agent is likely to use.
func (w *world) someLabel() sr.Label {
	return pick(w, 100+sr.Label(w.random.IntN(12)), 100+sr.Label(w.random.IntN(40)), 200, 300, 301)
}

// events are what can happen to a router. Each says what it did.
var events = []func(w *world) any{
	func(w *world) any {
		s := &w.sessions[w.random.IntN(len(w.sessions))]
		s.Established, s.Restarting = !s.Established, s.Established && w.random.IntN(3) == 0
		return *s
	},
	func(w *world) any {
		s := &w.sessions[w.random.IntN(len(w.sessions))]
		s.ASN, s.Established, s.Restarting = pick[sr.ASN](w, 2, 3, 4), true, false
		return *s
	},
	func(w *world) any {
		name := pick(w, peerLinks...)
		link, exists := w.kernel.links[name]
		if !exists {
			w.addLink(name)
		}
		if w.setLink(name, !link.Up); link.Up {
			w.checkFailover(name)
		}
		return fmt.Sprint(name, " up: ", !link.Up)
	},
	func(w *world) any {
		name := pick(w, peerLinks...)
		w.kernel.removeLink(name)
		w.forgetUnsaved()
		w.changed(fib.Labels)
		if w.tell(func(f *fib.FIB) { f.LinkDown(name) }); w.random.IntN(2) == 0 {
			w.addLink(name)
		}
		return name + " is deleted"
	},
	func(w *world) any {
		links := pick(w, []string{"e3"}, []string{"e4"}, []string{"e3", "e4"}, []string{"core"})
		w.routeToMultihop(links...)
		w.tell(func(f *fib.FIB) {
			f.RouteEvent(fib.IPRoute{Destination: sr.InDefaultVRF(netip.MustParsePrefix("192.0.2.6/32"))}, true)
		})
		return fmt.Sprint("the multihop peer is behind ", links)
	},
	func(w *world) any {
		label := w.someLabel()
		delete(w.kernel.labels, label)
		w.changed(pick(w, fib.Labels, fib.Everything)) // by its event, or by an overflow
		w.forgetUnsaved()
		return fmt.Sprint("someone deletes ", label)
	},
	func(w *world) any {
		label := pick(w, w.someLabel(), igpLabel, igpLabel)
		w.kernel.settings[fib.LabelSpace] = max(w.kernel.settings[fib.LabelSpace], int(label)+1)
		w.kernel.labels[label] = sr.LabelEntry{Protocol: 187, Hops: []sr.NextHop{{Link: "core", Gateway: ip("10.0.0.9"), Push: sr.NewStack(label)}}}
		w.changed(fib.Labels)
		w.forgetUnsaved()
		return fmt.Sprint("another program writes ", label)
	},
	func(w *world) any {
		w.kernel.settings[fib.LabelSpace], w.kernel.settings[fib.InputSetting("core")] = 105, 0
		maps.DeleteFunc(w.kernel.labels, func(label sr.Label, _ sr.LabelEntry) bool { return label >= 105 })
		clear(w.kernel.steered)
		w.changed(fib.Labels | fib.Routes | fib.Matches | fib.Settings)
		w.forgetUnsaved()
		return "someone lowers platform_labels, switches input off and flushes routes"
	},
	func(w *world) any {
		if w.silent.IsZero() {
			w.silent = w.now
		} else {
			w.silent = time.Time{}
		}
		return fmt.Sprint("FRR answers: ", w.silent.IsZero())
	},
	func(w *world) any {
		w.disk.broken = !w.disk.broken
		return fmt.Sprint("the disk is broken: ", w.disk.broken)
	},
	func(w *world) any {
		w.checkRestart()
		return "the agent restarts"
	},
	func(w *world) any {
		w.boot()
		if w.kill(); w.random.IntN(2) == 0 {
			return "the router reboots"
		}
		w.sessions[0].Established = false
		return "the router reboots, and a session is slow to return"
	},
	func(w *world) any {
		w.disk.data = nil
		w.kill()
		return "the store is lost"
	},
	func(w *world) any {
		n := w.random.IntN(len(configs))
		if w.config = configs[n]; w.loop != nil {
			w.loop.Configure(w.config)
		}
		return fmt.Sprint("configuration ", n)
	},
	func(w *world) any {
		label := w.someLabel()
		if w.loop != nil {
			w.survive(func() {
				record, _ := w.loop.labels.Record(label.SID())
				owner := w.owners[label.SID()]
				delete(w.promised, label)
				delete(w.owners, label.SID()) // even if the agent dies before it can answer
				if _, err := w.loop.Release(label.SID(), w.now, w.frrState()); err != nil && owner != nil && !w.disk.failed {
					w.owners[label.SID()] = owner
				} else if err == nil && w.kernel.labels[label].Protocol == fib.Protocol && w.quiet {
					w.violated("label %d of %s was released while it had a route", label, record.Owner)
				}
			})
		}
		return fmt.Sprint("release ", label)
	},
	func(w *world) any {
		wait := pick(w, time.Second, 40*time.Second, 6*time.Minute, 35*time.Minute)
		w.now = w.now.Add(wait)
		return fmt.Sprint(wait, " pass")
	},
	sendPackets, sendPackets, toggleDrain, silenceExit,
	srv6Event, srv6Event, srv6Event, announcePath,
	announcePath, announcePath, flapFarExit, announcePath, colourPrefix, colourPrefix, colourPrefix,
	func(w *world) any { return pick(w, steeringEvents...)(w) },
	func(w *world) any { return pick(w, steeringEvents...)(w) },
	func(w *world) any { return pick(w, steeringEvents...)(w) },
	func(w *world) any {
		nlri := w.someNLRI()
		delete(w.paths, nlri)
		w.send(rib.Update{WithdrawnPaths: []rib.NLRI{nlri}})
		return fmt.Sprint("withdraw ", nlri)
	},
	func(w *world) any {
		if !w.connected || w.partial {
			w.connect()
			return "the controller connects"
		}
		w.connected = false
		w.loop.rib.Down(controller, pick(w, nil, rib.Families), time.Minute)
		return "the controller is gone"
	},
}

func (w *world) someNLRI() rib.NLRI {
	return rib.NLRI{Key: policy.Key{Color: pick[sr.Color](w, 1, 2, 3), Endpoint: ip("192.0.2.9")}, Distinguisher: pick[uint32](w, 1, 2)}
}

func announcePath(w *world) any {
	nlri := w.someNLRI()
	path := &policy.CandidatePath{
		Key: nlri.Key, Origin: policy.FromBGP, Originator: policy.Originator{Address: ip(controller)}, Discriminator: nlri.Distinguisher,
		Controller: controller, Preference: pick[uint32](w, 100, 200), BindingSID: pick[sr.Label](w, 0, 300, 301, 110),
		SpecifiedOnly: w.random.IntN(6) == 0, DropUponInvalid: w.random.IntN(6) == 0,
	}
	for range 1 + w.random.IntN(2) {
		// The last label tells the policies' routes apart.
		path.Lists = append(path.Lists, policy.SegmentList{Weight: pick[uint32](w, 0, 1, 1, 3), Segments: []policy.Segment{
			{Type: 'A', HasLabel: true, Label: pick(w, igpLabel, w.someLabel(), w.someLabel())}, {Type: 'A', HasLabel: true, Label: 7000 + sr.Label(nlri.Color)},
		}})
	}
	if w.random.IntN(3) == 0 {
		w.makeSRv6(path)
	}
	w.paths[nlri] = path
	w.send(rib.Update{Paths: []*policy.CandidatePath{path}})
	w.connect()
	return fmt.Sprintf("announce %v: preference %d, BSID %d %v, S %v, I %v, %v", nlri, path.Preference, path.BindingSID, path.SRv6BindingSIDs, path.SpecifiedOnly, path.DropUponInvalid, path.Lists)
}

func colourPrefix(w *world) any { return w.colour(w.someDestination().Prefix) }

func (w *world) colour(prefix netip.Prefix) any {
	if w.routes[prefix] = sr.Color(w.random.IntN(4)); w.routes[prefix] == 0 {
		delete(w.routes, prefix)
		w.send(rib.Update{WithdrawnRoutes: []netip.Prefix{prefix}})
	} else {
		w.send(coloured(prefix, w.routes[prefix]))
	}
	return fmt.Sprint(prefix, " has colour ", w.routes[prefix])
}
