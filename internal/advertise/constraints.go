package advertise

import "epe-agent/internal/policy"

// TLVs of RFC 9857 §5.6.
const (
	tlvConstraints         = 1204
	tlvAffinity            = 1208
	tlvSRLGConstraint      = 1209
	tlvBandwidthConstraint = 1210
	tlvDisjoint            = 1211
	tlvBidirectional       = 1214
	tlvMetricConstraint    = 1215
)

func (t *tlvs) constraints(c *policy.Constraints, srv6 bool) {
	if c == nil {
		return
	}
	t.tlv(tlvConstraints, func() {
		// D, P, U, A, T, S, F, H
		t.flags(srv6, c.Protected, c.Unprotected, c.Algorithm != nil, c.Topology != nil, c.Strict, c.Fixed, c.HopByHop)
		t.u16(0)
		t.u16(orZero(c.Topology))
		t.u8(orZero(c.Algorithm), 0)
		if len(c.ExcludeAny)+len(c.IncludeAny)+len(c.IncludeAll) > 0 {
			t.tlv(tlvAffinity, func() {
				t.u8(uint8(len(c.ExcludeAny)), uint8(len(c.IncludeAny)), uint8(len(c.IncludeAll)), 0)
				t.u32(c.ExcludeAny...)
				t.u32(c.IncludeAny...)
				t.u32(c.IncludeAll...)
			})
		}
		if len(c.ExcludeSRLGs) > 0 {
			t.numbers(tlvSRLGConstraint, c.ExcludeSRLGs...)
		}
		if c.Bandwidth > 0 {
			t.bandwidth(tlvBandwidthConstraint, c.Bandwidth)
		}
		if d := c.Disjoint; d != nil {
			t.tlv(tlvDisjoint, func() {
				t.flags8(d.SRLG, d.Node, d.Link, d.Fallback, d.BestPathFallback) // S, N, L, F, I
				t.u8(0, 0, 0)                                                    // no status: we compute nothing
				t.u32(d.Group)
			})
		}
		if b := c.Bidirectional; b != nil {
			t.tlv(tlvBidirectional, func() {
				t.flags(b.Reverse, b.CoRouted) // R, C
				t.u16(0)
				t.u32(b.Group)
			})
		}
		for _, m := range c.Metrics {
			t.tlv(tlvMetricConstraint, func() {
				t.u8(m.Type)
				t.flags8(m.Optimize, m.Margin != nil, m.AbsoluteMargin, m.Bound != nil) // O, M, A, B
				t.u16(0)
				t.u32(orZero(m.Margin), orZero(m.Bound))
			})
		}
	})
}
