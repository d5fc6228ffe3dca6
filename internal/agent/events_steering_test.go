package agent

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

var someSteerablePrefixes = []string{"198.51.100.0/24", "203.0.113.0/24", "0.0.0.0/0", "10.0.0.64/26", "192.0.2.0/24", "10.1.0.0/16", "2001:db8::/32"}

func (w *world) someDestination() sr.Destination {
	return sr.InDefaultVRF(netip.MustParsePrefix(pick(w, someSteerablePrefixes...)))
}

// setLink brings a link up or down, and tells the agent.
func (w *world) setLink(name string, up bool) {
	link := w.kernel.links[name]
	link.Up = up
	if w.kernel.links[name] = link; up {
		w.changed(fib.Links)
		return
	}
	w.kernel.loseCarrier(name)
	w.tell(func(f *fib.FIB) {
		f.LinkDown(name)
		f.FailOver()
	})
}

// steeringEvents are what can happen to a headend's routes.
var steeringEvents = []func(w *world) any{
	func(w *world) any {
		up := !w.kernel.links["core"].Up
		w.setLink("core", up)
		return fmt.Sprint("core up: ", up)
	},
	func(w *world) any {
		delete(w.kernel.labels, igpLabel)
		w.changed(fib.Labels)
		return "the IGP withdraws its label"
	},
	func(w *world) any {
		d := w.someDestination()
		routes := w.kernel.steered[d]
		delete(w.kernel.steered, d)
		for _, route := range routes {
			w.tell(func(f *fib.FIB) { f.RouteEvent(route, false) })
		}
		return fmt.Sprint("someone deletes the route to ", d)
	},
	func(w *world) any {
		route := fib.IPRoute{Destination: w.someDestination(), Protocol: 4, Metric: fib.Metric}
		w.kernel.steered[route.Destination] = []fib.IPRoute{route}
		w.tell(func(f *fib.FIB) { f.RouteEvent(route, true) })
		return fmt.Sprint("another program takes ", route.Destination)
	},
	func(w *world) any {
		if ids := slices.Sorted(maps.Keys(w.kernel.nextHops)); len(ids) > 0 {
			w.kernel.deleteNextHop(pick(w, ids...))
			w.changed(fib.Links)
		}
		return "someone deletes a next hop"
	},
	func(w *world) any {
		w.tell(func(f *fib.FIB) { _ = f.Unanchor() })
		w.kill()
		return "the agent is stopped"
	},
	func(w *world) any {
		w.kill()
		w.kernel.downgrade()
		return "the agent is upgraded from the release before next-hop groups"
	},
	func(w *world) any {
		w.connectSlowly()
		return "the controller connects, and sends only a part"
	},
}
