package config

import (
	"cmp"
	"net/netip"
	"strings"

	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

func (c *Config) readPolicy(t table) {
	shared := policy.CandidatePath{
		Origin: policy.FromConfig, Originator: policy.Originator{Address: netip.IPv4Unspecified()},
		Preference: policy.DefaultPreference, Priority: policy.DefaultPriority,
	}
	number(t.required("color"), &shared.Color, 1, maxUint32)
	if t.required("endpoint").address(&shared.Endpoint) {
		t.once(shared.Key, "the policy %s appears twice", shared.Key)
	}
	shared.PolicyName, shared.Shutdown = t.key("name").name(255), t.key("shutdown").or(false)
	bound := map[sr.SID]bool{}
	t.required("path").tables(func(t table) {
		path := shared
		readPath(t, &path)
		if sid := (sr.SID{Label: path.BindingSID, IPv6: path.SRv6BindingSID().Address}); sid.IsSet() && !bound[sid] {
			var key any = sid.Label // as a peering SID's pin has it
			if bound[sid] = true; sid.IsSRv6() {
				key = sid
			}
			t.once(key, "binding SID %s is pinned twice", sid)
		}
		c.Paths = append(c.Paths, &path)
	})
}

func readPath(t table, path *policy.CandidatePath) {
	path.Name = t.key("name").name(255)
	number(t.key("preference"), &path.Preference, 0, maxUint32)
	// Not its place in the file: adding a path must not rename the others.
	path.Discriminator = path.Preference
	number(t.key("discriminator"), &path.Discriminator, 0, maxUint32)
	t.once(rib.NLRI{Key: path.Key, Distinguisher: path.Discriminator},
		"two paths have discriminator %d, which is the preference unless stated: give one its own", path.Discriminator)
	number(t.key("priority"), &path.Priority, 0, 255)
	t.key("binding-sid").bindingSID(path)
	path.SpecifiedOnly = t.key("binding-sid-only").or(false)
	path.DropUponInvalid = t.key("drop-upon-invalid").or(false)
	path.ENLP = policy.ENLP(t.key("explicit-null").choice("ipv4", "ipv6", "both", "none") + 1)
	path.Shutdown = t.key("shutdown").or(false) || path.Shutdown

	segments := t.key("segments")
	if segments.present() {
		path.Lists = []policy.SegmentList{{Weight: 1, Segments: segments.segments()}}
	}
	lists := t.key("list")
	lists.tables(func(t table) {
		list := policy.SegmentList{Weight: 1, Segments: t.required("segments").segments(), Bandwidth: t.key("bandwidth").bandwidth()}
		number(t.key("weight"), &list.Weight, 0, maxUint32)
		number(t.key("id"), &list.ID, 1, maxUint32)
		t.key("metrics").tables(func(t table) {
			m := readMetric(t)
			m.Value = optional[uint32](t.key("value"))
			list.Metrics = append(list.Metrics, m)
		})
		path.Lists = append(path.Lists, list)
	})
	if segments.present() == lists.present() {
		t.fail("a path has either segments, or one or more [[policy.path.list]]")
	}
	t.key("constraints").table(func(t table) { path.Constraints = readConstraints(t) })
}

const highestLabel = 1<<20 - 1

func (v value) segments() (segments []policy.Segment) {
	v.each(func(v value) {
		s := policy.Segment{Type: 'A'}
		if _, isTable := v.raw.(map[string]any); isTable {
			v.table(func(t table) { s = readSegment(t) })
		} else if v.isAddress() {
			s.Type = 'B'
			v.segmentAddress(&s.SRv6.Address, s.Type)
		} else {
			s.HasLabel = number(v, &s.Label, 0, highestLabel)
		}
		segments = append(segments, s)
	})
	return segments
}

func (v value) segmentAddress(target *netip.Addr, in policy.SegmentType) {
	if ipv4 := strings.ContainsRune("CEF", rune(in)); v.address(target) && target.Is4() != ipv4 {
		v.want("an address of the other family, in a segment of type %c", in)
	}
}

func readSegment(t table) (s policy.Segment) {
	s.Type = 'A' + policy.SegmentType(max(t.required("type").choice(strings.Split("abcdefghijk", "")...), 0))
	is := func(letters string) bool { return strings.ContainsRune(letters, rune(s.Type)) }
	address := func(v value, target *netip.Addr) { v.segmentAddress(target, s.Type) }
	sid := t.key
	if is("AB") {
		sid = t.required
	}
	if s.Type.IsSRv6() {
		address(sid("sid"), &s.SRv6.Address)
	} else {
		s.HasLabel = number(sid("label"), &s.Label, 0, highestLabel)
	}
	if is("CDEI") {
		address(t.required("node"), &s.Local)
	} else if !is("AB") {
		address(t.required("local"), &s.Local)
		address(t.required("remote"), &s.Remote)
	}
	if is("EGJ") {
		number(t.required("local-id"), &s.LocalID, 0, maxUint32)
	}
	if is("GJ") {
		number(t.key("remote-id"), &s.RemoteID, 0, maxUint32)
	}
	if is("CDIJK") {
		s.HasAlgorithm = number(t.key("algorithm"), &s.Algorithm, 0, 255)
	}
	s.Verify = t.key("verify").or(false)
	return s
}

func (c *Config) readSteer(t table) {
	var endpoint netip.Addr
	var colorOnly uint8
	var colors []policy.ColorCommunity
	t.required("endpoint").address(&endpoint)
	number(t.key("color-only"), &colorOnly, 0, 2)
	t.required("color").each(func(v value) {
		color := policy.ColorCommunity{ColorOnly: colorOnly}
		number(v, &color.Color, 1, maxUint32)
		colors = append(colors, color)
	})
	if c.Steers == nil {
		c.Steers, c.SteeredVRFs = rib.Steers{}, map[string]bool{}
	}
	intent, vrf := policy.NewIntent(endpoint, colors...), cmp.Or(t.key("vrf").link(), sr.DefaultVRF)
	t.required("prefixes").each(func(v value) {
		if prefix := v.prefix(); prefix.IsValid() && !policy.Steerable(prefix) {
			v.want("a unicast prefix that is neither loopback nor link-local")
		} else if prefix.IsValid() {
			d := sr.Destination{VRF: vrf, Prefix: prefix}
			v.once(d, "%s is steered twice", d)
			c.Steers[d], c.SteeredVRFs[vrf] = intent, true
		}
	})
}
