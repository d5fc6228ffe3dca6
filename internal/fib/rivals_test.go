package fib

import (
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

var (
	contested4 = sr.InDefaultVRF(netip.MustParsePrefix("203.0.113.0/24"))
	contested6 = sr.InDefaultVRF(netip.MustParsePrefix("2001:db8::/32"))
)

func byISIS(d sr.Destination) IPRoute {
	return IPRoute{Destination: d, Protocol: unix.RTPROT_ISIS, Metric: 20}
}

func TestWhichRoutesAreRivals(t *testing.T) {
	inVRF := sr.Destination{VRF: "red", Prefix: contested4.Prefix}
	for name, test := range map[string]struct {
		route IPRoute
		want  bool
	}{
		"connected":            {IPRoute{Destination: contested4, Protocol: unix.RTPROT_KERNEL}, true},
		"IGP":                  {byISIS(contested6), true},
		"at iBGP's distance":   {IPRoute{Destination: contested4, Protocol: unix.RTPROT_BOOT, Metric: 200 << 24}, true},
		"at a higher distance": {IPRoute{Destination: contested4, Protocol: unix.RTPROT_BOOT, Metric: 201 << 24}, false},
		"BGP":                  {IPRoute{Destination: contested4, Protocol: unix.RTPROT_BGP, Metric: 20}, false},
		"in a VRF":             {byISIS(inVRF), false},
	} {
		var r rivals
		r.follow(true)
		if changed := r.note(test.route, true); changed != test.want || r.has(test.route.Destination) != test.want {
			t.Errorf("%s: changed is %v and it is a rival: %v; want %v", name, changed, r.has(test.route.Destination), test.want)
		}
		if r.has(inVRF) {
			t.Errorf("%s: the same prefix in a VRF has a rival", name)
		}
	}
}

func TestRivalsFollowTheKernelsEvents(t *testing.T) {
	igp := byISIS(contested4)
	connected := IPRoute{Destination: contested4, Protocol: unix.RTPROT_KERNEL}
	bgp := IPRoute{Destination: contested4, Protocol: unix.RTPROT_BGP, Metric: 20}
	var r rivals
	if r.note(igp, true) || !r.follow(true) || r.follow(true) {
		t.Fatal("routes must count only once the following has come on, and it must come on once")
	}
	for _, step := range []struct {
		what                string
		route               IPRoute
		added, changed, has bool
	}{
		{"a first rival comes", igp, true, true, true},
		{"a second comes", connected, true, false, true},
		{"one of the two goes", igp, false, false, true},
		{"BGP's route goes", bgp, false, false, true},
		{"the last goes", connected, false, true, false},
		{"it goes again", connected, false, false, false},
		{"a rival comes back", igp, true, true, true},
		{"BGP's route replaces it, with no event for the rival", bgp, true, true, false},
	} {
		if changed := r.note(step.route, step.added); changed != step.changed || r.has(contested4) != step.has {
			t.Errorf("%s: changed is %v and has is %v; want %v and %v", step.what, changed, r.has(contested4), step.changed, step.has)
		}
	}
	r.note(igp, true)
	if r.follow(false); r.has(contested4) || r.beginDump() {
		t.Error("rivals are still followed after that was switched off")
	}
}

func TestADumpMakesUpForLostEvents(t *testing.T) {
	var r rivals
	r.follow(true)
	both := []sr.Destination{contested4, contested6}
	for _, step := range []struct {
		what                    string
		inDump, changed, rivals []sr.Destination
	}{
		{"two came with no event", both, both, both},
		{"nothing has changed", both, nil, both},
		{"the dump skips the IPv6 route", both[:1], nil, both},
		{"the next has it again", both, nil, both},
		{"both went with no event", nil, both[:1], both[1:]},
		{"the IPv6 route is missing a second time", nil, both[1:], nil},
	} {
		if !r.beginDump() {
			t.Fatal("the dump would leave out other programs' routes")
		}
		for _, d := range step.inDump {
			r.note(byISIS(d), true)
		}
		changed := r.endDump()
		have := slices.DeleteFunc(slices.Clone(both), func(d sr.Destination) bool { return !r.has(d) })
		if !slices.Equal(changed, step.changed) || !slices.Equal(have, step.rivals) {
			t.Errorf("%s: %v changed and %v have rivals; want %v and %v", step.what, changed, have, step.changed, step.rivals)
		}
	}
}
