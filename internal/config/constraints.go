package config

import (
	"epe-agent/internal/policy"
)

func readConstraints(t table) *policy.Constraints {
	protection := t.key("protection").choice("protected", "unprotected", "protected-only", "unprotected-only")
	c := &policy.Constraints{
		Protected: protection == 0 || protection == 2, Unprotected: protection == 1 || protection == 3, Strict: protection >= 2,
		Fixed: t.key("fixed").or(false), HopByHop: t.key("hop-by-hop").or(false),
		Algorithm: optional[uint8](t.key("algorithm")), Topology: optional[uint16](t.key("topology")),
		ExcludeAny: t.key("exclude-any").groups(), IncludeAny: t.key("include-any").groups(), IncludeAll: t.key("include-all").groups(),
		ExcludeSRLGs: t.key("exclude-srlg").numbers(), Bandwidth: t.key("bandwidth").bandwidth(),
	}
	t.key("disjoint").table(func(t table) {
		c.Disjoint = &policy.Disjoint{
			Group: orZero(optional[uint32](t.required("group"))),
			SRLG:  t.key("srlg").or(false), Node: t.key("node").or(false), Link: t.key("link").or(false),
			Fallback: t.key("fallback").or(false), BestPathFallback: t.key("best-path-fallback").or(false),
		}
	})
	t.key("bidirectional").table(func(t table) {
		c.Bidirectional = &policy.Bidirectional{
			Group:   orZero(optional[uint32](t.required("group"))),
			Reverse: t.key("reverse").or(false), CoRouted: t.key("co-routed").or(false),
		}
	})
	t.key("metrics").tables(func(t table) {
		m := readMetric(t)
		if m.Optimize = t.key("optimize").or(false); m.Optimize {
			t.once(c, "a path is optimized for one metric, and this is the second")
		}
		c.Metrics = append(c.Metrics, m)
	})
	return c
}

// groups turns the numbers of administrative groups into bit masks (RFC 7308).
func (v value) groups() (masks []uint32) {
	v.each(func(v value) {
		var group int
		if number(v, &group, 0, 1023) {
			masks = append(masks, make([]uint32, max(group/32+1-len(masks), 0))...)
			masks[group/32] |= 1 << (group % 32)
		}
	})
	return masks
}

func readMetric(t table) (m policy.Metric) {
	kind := t.required("type")
	if _, isName := kind.raw.(string); isName { // in the order of their codes (RFC 9857 §8.6)
		m.Type = uint8(kind.choice("igp", "min-delay", "te", "hop-count", "sid-count", "bandwidth", "delay", "delay-variation", "loss"))
	} else {
		number(kind, &m.Type, 0, 255)
	}
	m.Bound = optional[uint32](t.key("bound"))
	absolute, percent := optional[uint32](t.key("margin")), optional[uint32](t.key("margin-percent"))
	if absolute != nil && percent != nil {
		t.fail("a metric has margin or margin-percent, and this has both")
	}
	if m.Margin, m.AbsoluteMargin = percent, absolute != nil; m.AbsoluteMargin {
		m.Margin = absolute
	}
	return m
}
