package message

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/bgp/message/messagetest"
	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
)

var ip = netip.MustParseAddr

var decoder = Decoder{
	Controller: "x", LocalID: ip("192.0.2.1"), RemoteID: ip("192.0.2.100"), LocalAS: 1, RemoteAS: 1, Internal: true, FourOctetAS: true,
	Families: map[wire.RouteFamily]bool{wire.RF_IPv4_UC: true, wire.RF_IPv6_UC: true, wire.RF_SR_POLICY_IPv4: true, wire.RF_SR_POLICY_IPv6: true},
}

// The bytes below are written in hex, from the figures of RFC 9830 and 9831.
var (
	unhex, sized            = messagetest.Bytes, messagetest.TLV
	update, announce        = messagetest.Update, messagetest.Announce
	reach, tunnel, segments = messagetest.Reach, messagetest.Tunnel, messagetest.Segments
)

const (
	basics   = messagetest.Mandatory
	forUs    = messagetest.RouteTarget
	label    = messagetest.Label
	nlri1    = messagetest.NLRI
	nlri2    = "60 00000002 000000c8 c000020a "
	six1     = "20010db8000000000000000000000001 "
	six2     = "20010db8000000000000000000000002 "
	sid      = "fc000000000000000000000000000001 "
	behavior = "0041 0000 20 10 10 00 "
)

func describe(p *policy.CandidatePath) string {
	text := fmt.Sprintf("%d %s: pref %d prio %d bsid %d S=%v I=%v enlp %d %q %q from %v", p.Discriminator, p.Key, p.Preference, p.Priority,
		p.BindingSID, p.SpecifiedOnly, p.DropUponInvalid, p.ENLP, p.PolicyName, p.Name, p.Originator)
	for _, sid := range p.SRv6BindingSIDs {
		text += fmt.Sprint(" srv6 ", sid)
	}
	for _, list := range p.Lists {
		text += fmt.Sprint(" w", list.Weight, list.Segments)
	}
	return fmt.Sprintf("%s. malformed: %s. unusable: %s. notes: %v", text, p.Malformed, p.Unusable, p.Notes)
}

const fine = ". malformed: . unusable: . notes: []"

var pathCases = map[string]struct{ update, want string }{
	"every sub-TLV, with a name in last place": {
		announce("0c 06 0000 000000c8", "0d 06 c000 05dc0000", "0e 03 0000 03", "0f 02 07 00", segments("09 06 0000 00000003", label),
			sized("82", 2, "00 676f6c64"), sized("81", 2, "00 6f6e65")),
		`1 color 100 to 192.0.2.9: pref 200 prio 7 bsid 24000 S=true I=true enlp 3 "gold" "one" from {1 192.0.2.100} w3 [16003]` + fine,
	},
	"defaults, and a list with no weight": {announce(segments(label)), `pref 100 prio 128 bsid 0 S=false I=false enlp 0 "" "" from {1 192.0.2.100} w1 [16003]` + fine},
	"a binding SID sub-TLV with no SID":   {announce("0d 02 4000", segments(label)), "bsid 0 S=false I=true"},
	"SRv6 binding SIDs": {
		announce(sized("14", 1, "8000", sid), sized("14", 1, "2000", sid, behavior)),
		"S=true I=false enlp 0 \"\" \"\" from {1 192.0.2.100} srv6 {fc00::1 false 0 [0 0 0 0]} srv6 {fc00::1 true 65 [32 16 16 0]}" + fine,
	},
	"two lists stay two":             {announce(segments(label), segments(label, label), segments()), "w1 [16003] w1 [16003 16003] w1 []" + fine},
	"the first of two counts":        {announce("0c 06 0000 00000005", "0c 06 0000 00000006", segments("09 06 0000 00000000", "09 06 0000 00000002")), "pref 5"},
	"sub-TLVs 6 and 7 are ignored":   {announce("06 06 0000 000000c8", "07 06 0000 05dc0000"), "pref 100 prio 128 bsid 0"},
	"and noted":                      {announce("06 06 0000 000000c8"), "unusable: . notes: [sub-TLV 6 is ignored"},
	"an unknown sub-TLV":             {announce("63 01 00"), "unusable: it has the unknown sub-TLV 99"},
	"an unknown segment":             {announce(segments(label, "63 02 0000")), "unusable: a segment list has the unknown sub-TLV 99"},
	"NO_ADVERTISE alone will do":     {update(basics, "c0 08 04 ffffff02", reach(nlri1), tunnel()), fine},
	"neither it nor a route target":  {update(basics, "c0 10 08 0002 0001 00000001", reach(nlri1), tunnel()), "malformed: it has neither a route target"},
	"another headend's route target": {update(basics, "c0 08 04 ffffff02 c0 10 08 0102 c0000263 0000", reach(nlri1), tunnel()), "unusable: its route target is 192.0.2.99"},
	"a route target of another form": {update(basics, "c0 08 04 ffffff02 c0 10 08 0002 0001 00000001", reach(nlri1), tunnel()), "unusable: it has route targets"},
	"reserved bits are ignored":      {announce("0c 06 ffff 00000005", "0d 06 3fff 05dc0fff", segments("01 06 7fff 03e83fff")), "pref 5 prio 128 bsid 24000 S=false I=false"},
	"an SRv6 SID in sub-TLV 13":      {announce(sized("0d", 1, "0000", sid), segments(sized("0d", 1, "0000", sid))), "srv6 {fc00::1 false 0 [0 0 0 0]} w1 [fc00::1]" + fine},
	"a short preference":             {announce("0c 02 0000"), "malformed: sub-TLV 12 has length 2"},
	"a short ENLP":                   {announce("0e 02 0000"), "malformed: sub-TLV 14 has length 2"},
	"a short priority":               {announce("0f 01 00"), "malformed: sub-TLV 15 has length 1"},
	"a short weight":                 {announce(segments("09 02 0000")), "malformed: sub-TLV 9 of a segment list has length 2"},
	"an IPv6 next hop":               {update(basics, forUs, sized("90 0e", 2, "0001 49 10", six1, "00", nlri1), tunnel()), fine},
	"no tunnel":                      {update(basics, forUs, reach(nlri1)), "malformed: it has no Tunnel Encapsulation"},
	"another tunnel type":            {update(basics, forUs, reach(nlri1), "c0 17 04 0008 0000"), "malformed: its tunnel type is 8"},
	"two tunnels":                    {update(basics, forUs, reach(nlri1), "c0 17 08 000f 0000 000f 0000"), "malformed: it has more than one"},
	"a sub-TLV that overruns":        {announce("0c 20 00"), "malformed: sub-TLV 12 overruns"},
	"a sub-TLV of a wrong length":    {announce("0d 03 000000"), "malformed: sub-TLV 13 has length 3"},
	"a segment of a wrong length":    {announce(segments("01 02 0000")), "malformed: sub-TLV 1 of a segment list has length 2"},
	"a bad ORIGIN":                   {update("40 01 01 09 40 02 00", forUs, reach(nlri1), tunnel()), "malformed: ORIGIN has the value 9"},
	"wrong flags":                    {update("c0 01 01 00 40 02 00", forUs, reach(nlri1), tunnel()), "malformed: ORIGIN has the wrong flags"},
	"no AS_PATH":                     {update("40 01 01 00", forUs, reach(nlri1), tunnel()), "is missing"},
	"a last attribute that overruns": {update(basics, forUs, reach(nlri1), "c0 17 09 00"), "malformed: an attribute overruns"},
	"the originator, from ORIGINATOR_ID and AS_PATH": {
		update("40 01 01 00 40 02 0a 02 02 00000007 00000008  80 09 04 0a000001", forUs, reach(nlri1), tunnel()), "from {8 10.0.0.1}",
	},
	"the originator, from Route Origin": {
		update(basics, "80 09 04 0a000001  c0 10 10 0102 c0000201 0000 0103 0a000002 0000", reach(nlri1), tunnel()), "from {1 10.0.0.2}",
	},
	"an IPv6 endpoint, with an IPv4 next hop": {
		update(basics, forUs, sized("90 0e", 2, "0002 49 04 c0000264 00 c0 00000001 00000064", six1), tunnel()), "1 color 100 to 2001:db8::1:",
	},
	"segments of every type": {
		announce(segments(label, sized("0d", 1, "1000", sid, behavior), "03 0a 6080 c0000205 03e85000", sized("04", 1, "0000", six1),
			"05 0e 2000 00000007 c0000205 03a99000", "06 0a 0000 0a000001 0a000002", sized("07", 1, "2000 00000001", six1, "00000002", six2, "03a9a000"),
			sized("08", 1, "0000", six1, six2), sized("0e", 1, "2000", six1, sid), sized("0f", 1, "3000 00000001", six1, "00000002", six2, sid, behavior),
			sized("10", 1, "0000", six1, six2))),
		"[16003 fc00::1 C(192.0.2.5)=16005 D(2001:db8::1) E(192.0.2.5#7)=15001 F(10.0.0.1>10.0.0.2) G(2001:db8::1#1>2001:db8::2#2)=15002 " +
			"H(2001:db8::1>2001:db8::2) I(2001:db8::1)=fc00::1 J(2001:db8::1#1>2001:db8::2#2)=fc00::1 K(2001:db8::1>2001:db8::2)]" + fine,
	},
}

func TestCandidatePaths(t *testing.T) {
	for name, test := range pathCases {
		if got, err := decoder.Decode(unhex(test.update)); err != nil || len(got.Paths) != 1 {
			t.Errorf("%s: got %+v, %v", name, got, err)
		} else if !strings.Contains(describe(got.Paths[0]), test.want) || got.Fault != got.Paths[0].Malformed {
			t.Errorf("%s:\n got %s\nwant %s", name, describe(got.Paths[0]), test.want)
		}
	}
}

func TestSegmentFlags(t *testing.T) {
	got, _ := decoder.Decode(unhex(announce(segments("03 06 c080 c0000205", "03 06 0080 c0000205", "01 06 4080 03e83fff"))))
	for i, want := range []string{"true true 128 0", "false false 0 0", "false false 0 16003"} {
		if s := got.Paths[0].Lists[0].Segments[i]; fmt.Sprint(s.Verify, s.HasAlgorithm, s.Algorithm, s.Label) != want {
			t.Errorf("segment %d is %#v, want %s", i, s, want)
		}
	}
}

func TestTwoNLRIsInOneUpdate(t *testing.T) {
	got, err := decoder.Decode(unhex(update(basics, forUs, reach(nlri1+nlri2), tunnel(segments(label)), sized("90 0f", 2, "0001 49", nlri2, nlri1))))
	first, second := rib.NLRI{Key: policy.Key{Color: 100, Endpoint: ip("192.0.2.9")}, Distinguisher: 1}, rib.NLRI{Key: policy.Key{Color: 200, Endpoint: ip("192.0.2.10")}, Distinguisher: 2}
	if err != nil || len(got.Paths) != 2 || got.Paths[0].Key != first.Key || got.Paths[1].Key != second.Key || got.Paths[1].Discriminator != 2 ||
		len(got.WithdrawnPaths) != 2 || got.WithdrawnPaths[0] != second || got.WithdrawnPaths[1] != first {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestRoutesAndEndOfRIB(t *testing.T) {
	const hop, colours = "40 03 04 c0000209 ", "c0 10 10 030b 0000 00000064 030b 8000 000000c8 "
	for body, want := range map[string]string{
		update(basics, hop, colours) + "18 cb0071 00 08 7f":                     "[203.0.113.0/24 0.0.0.0/0] 192.0.2.9 {200 2} {100 0} gone [127.0.0.0/8] end 0",
		update(basics, hop) + "18 cb0071":                                       "gone [203.0.113.0/24] end 0",
		update(basics, colours) + "18 cb0071":                                   "gone [203.0.113.0/24] end 0",
		"0004 17 cb0071 0000":                                                   "gone [203.0.112.0/23] end 0",
		update(basics, colours, sized("90 0e", 2, "0002 01 10", six1, "00 00")): "[::/0] 2001:db8::1 {200 2} {100 0} gone [] end 0",
		update():                   fmt.Sprint("gone [] end ", int(wire.RF_IPv4_UC)),
		update("80 0f 03 0002 49"): fmt.Sprint("gone [] end ", int(wire.RF_SR_POLICY_IPv6)),
	} {
		u, err := decoder.Decode(unhex(body))
		got := ""
		for _, r := range u.Routes {
			got += fmt.Sprint(r.Prefixes, " ", r.Intent.NextHop, " ")
			for color := range r.Intent.Colors {
				got += fmt.Sprint(color, " ")
			}
		}
		if got += fmt.Sprint("gone ", u.WithdrawnRoutes, " end ", int(u.EndOfRIB)); got != want || err != nil {
			t.Errorf("%s:\n got %s, %v\nwant %s", body, got, err, want)
		}
	}
}

func TestARouteThatHasLoopedIsIgnored(t *testing.T) {
	const (
		reflected = basics + "80 09 04 c0000201  80 0a 04 c0000264 " // our ORIGINATOR_ID, and a CLUSTER_LIST
		throughUs = "40 01 01 00  40 02 0a 02 02 00000002 00000001 "
		coloured  = "40 03 04 c0000209  c0 10 08 030b 0000 00000064 "
	)
	external := decoder
	external.Internal, external.RemoteAS = false, 2
	for attributes, d := range map[string]Decoder{reflected: decoder, throughUs: external} {
		for body, want := range map[string]string{
			update(attributes, sized("90 0e", 2, "4004 47 04 c0000201 00 0002 0001 61")): "0 paths and [] withdrawn, logged false",
			update(attributes, forUs, reach(nlri1), tunnel(segments(label))):             "1 paths and [] withdrawn, logged true",
			update(attributes, coloured) + "18 cb0071":                                   "0 paths and [203.0.113.0/24] withdrawn, logged true",
			update(attributes, sized("90 0f", 2, "0001 49", nlri1)):                      "1 paths and [] withdrawn, logged false",
		} {
			u, err := d.Decode(unhex(body))
			got := fmt.Sprintf("%d paths and %v withdrawn, logged %v", len(u.WithdrawnPaths), u.WithdrawnRoutes, u.Loop != "")
			if err != nil || u.Fault != "" || len(u.Paths)+len(u.Routes) > 0 || got != want {
				t.Errorf("%s: got %+v, %v; want no fault and %s", body, u, err, want)
			}
		}
	}
}

var resetCases = map[string]uint8{
	"0009 00 0000": wire.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST,
	update(basics, reach(nlri1), reach(nlri2)):  wire.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST,
	update(basics, "c0 17 40 00"):               wire.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST,
	update("80 0f 03 0001 49", "c0 17 40 00"):   wire.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST,
	update(basics, "40 63 00"):                  wire.BGP_ERROR_SUB_UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE,
	update(basics, reach("58 00000001")):        wire.BGP_ERROR_SUB_INVALID_NETWORK_FIELD,
	update(basics) + "21 0a000001 00":           wire.BGP_ERROR_SUB_INVALID_NETWORK_FIELD,
	update(basics, "80 0e 06 0001 49 01 00 00"): wire.BGP_ERROR_SUB_OPTIONAL_ATTRIBUTE_ERROR,
}

func TestOnlyLosingTrackOfTheNLRIsResetsTheSession(t *testing.T) {
	for body, subcode := range resetCases {
		_, err := decoder.Decode(unhex(body))
		if r := (*Error)(nil); !errors.As(err, &r) || r.Notification.Code != wire.BGP_ERROR_UPDATE_MESSAGE_ERROR || r.Notification.Subcode != subcode {
			t.Errorf("%s: got %#v, want subcode %d", body, err, subcode)
		}
	}
}

func FuzzUpdate(f *testing.F) {
	for _, test := range pathCases {
		f.Add(unhex(test.update), true)
	}
	for body := range resetCases {
		f.Add(unhex(body), false)
	}
	f.Fuzz(func(t *testing.T, body []byte, internal bool) {
		d := decoder
		d.Internal, d.FourOctetAS = internal, internal
		got, err := d.Decode(body)
		if r := (*Error)(nil); err != nil && !errors.As(err, &r) {
			t.Fatalf("%v has no NOTIFICATION", err)
		}
		for _, p := range got.Paths {
			if !p.Endpoint.IsValid() || !p.Originator.Address.IsValid() || describe(p) == "" {
				t.Fatalf("the path is %+v", p)
			}
		}
	})
}
