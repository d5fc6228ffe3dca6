package check

import (
	"fmt"
	"maps"
	"slices"

	"epe-agent/internal/counters"
	"epe-agent/internal/fib"
	"epe-agent/internal/icmp"
	"epe-agent/internal/problem"
	"epe-agent/internal/report"
	"epe-agent/internal/sr"
)

// program finds what keeps the counting program from seeing packets, or the
// agent from answering those that are dropped.
func (c *checker) program() {
	const (
		silent  = "labelled packets that are too big or expire get no ICMP errors"
		without = "nothing is counted, explicit null reaches the peers, and " + silent
	)
	if len(c.config.Rules.Core) == 0 && !c.config.UsesFRR() { // a server takes in no labelled packets
		return
	}
	if c.config.PinDir == "" {
		c.problems.Add(problem.Warning(problem.Counters, "program", "the counting program is off, so "+without).
			WithFix("in [counters]: enable = true"))
		return
	}
	if err := counters.Probe(c.config.PinDir); err != nil {
		c.problems.Add(problem.Warning(problem.Counters, "program", "the counting program cannot run, so "+without).Because(err))
		return
	}
	for _, name := range append(slices.Clip(c.config.Rules.Core), sr.Loopback) {
		if link, exists := c.view.Links[name]; exists {
			if err := counters.WouldBeHidden(c.config.PinDir, link); err != nil {
				c.problems.Add(problem.Warning(problem.Counters, name, "").Because(err))
			}
		}
	}
	if c.config.ICMP.Rate == 0 {
		c.problems.Add(problem.Warning(problem.Counters, "icmp", "dataplane.icmp-rate is 0, so "+silent).
			WithFix("in [dataplane]: icmp-rate = 1000"))
	} else if responder, err := icmp.Open(); err != nil {
		c.problems.Add(problem.Warning(problem.Counters, "icmp", silent).Because(err))
	} else {
		responder.Close()
	}
}

// coreMTU finds the links that cannot carry an Ethernet's largest packet under the
// labels or SRv6 headers that the agent adds there. Only the kernel knows of the policies
// from controllers, and only the plan knows of the others before the agent starts.
func (c *checker) coreMTU(pass *report.Pass) {
	const fullSize = 1500
	largest := map[string]sr.NextHop{}
	note := func(hops ...sr.NextHop) {
		for _, hop := range hops {
			if hop.Overhead() > largest[hop.Link].Overhead() {
				largest[hop.Link] = hop
			}
		}
	}
	for _, planned := range pass.Out.Installed.Labels {
		note(planned.Hops...)
	}
	for _, chosen := range pass.Plan.Policies {
		if path := chosen.BestIn(true); path != nil { // which may have no binding SID
			note(sr.HopsOf(path.Shares)...)
		}
	}
	for _, steering := range pass.Plan.Steering { // which may add an explicit null
		note(sr.HopsOf(steering.Shares)...)
	}
	labels, _ := c.kernel.Labels() // the preview has just read all three
	sids, _ := c.kernel.SRv6SIDs()
	objects, _ := c.kernel.NextHops()
	for _, entry := range slices.AppendSeq(slices.Collect(maps.Values(labels)), maps.Values(sids)) {
		if entry.Protocol == fib.Protocol {
			note(entry.Hops...)
		}
	}
	for _, object := range objects {
		if !object.Foreign {
			note(object.Hop)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(largest)) {
		added, what := largest[name].Overhead(), "labels"
		if largest[name].Encap != "" {
			what = "SRv6 headers"
		}
		if mtu := c.view.Links[name].MTU; mtu != 0 && mtu < fullSize+added {
			c.problems.Add(problem.Warning(problem.Kernel, "mtu of "+name,
				"%s has MTU %d, and policies push up to %d bytes of %s there, so IP packets of over %d bytes do not fit", name, mtu, added, what, mtu-added).
				WithFix(fmt.Sprintf("ip link set dev %s mtu %d  # or more, at both ends and along the path", name, fullSize+added)))
		}
	}
}
