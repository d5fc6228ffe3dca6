package advertise

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

var ip = netip.MustParseAddr

var (
	everything = Filter{PeerNode: true, PeerAdj: true, PeerSet: true, PolicyState: true}
	ourNode    = Node{RouterID: ip("192.0.2.1"), ASN: 64500, Headend: ip("192.0.2.11"), SRGB: sr.Range{First: 16000, Last: 23999}}
)

func readHex(t *testing.T, text string) string {
	t.Helper()
	data, err := hex.DecodeString(regexp.MustCompile(`#.*|\s`).ReplaceAllString(text, ""))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// expect holds routes to a file of bytes that were worked out from the RFC's
// figures, without sight of the encoder.
func expect(t *testing.T, routes map[string]string, name string) {
	t.Helper()
	text, err := os.ReadFile("testdata/" + name + ".hex")
	if err != nil {
		t.Fatal(err)
	}
	nlri, attribute, _ := strings.Cut(string(text), "\n--\n")
	if got, ok := routes[readHex(t, nlri)]; !ok {
		t.Errorf("%s: the NLRI\n%x\nis not among\n%x", name, readHex(t, nlri), routes)
	} else if got != readHex(t, attribute) {
		t.Errorf("%s: the attribute is\n%x\nwant\n%x", name, got, readHex(t, attribute))
	}
}

func session(asn sr.ASN, id, local, remote string) epe.Session {
	return epe.Session{VRF: sr.DefaultVRF, Neighbor: remote, Interface: "e", Address: ip(remote), Local: ip(local), RouterID: ip(id), ASN: asn, Established: true}
}

// exits advertises each SID with its pin, persistent unless its label is among volatile.
func exits(node Node, rules epe.Rules, network sr.Network, volatile sr.Label, sessions ...epe.Session) Exits {
	if network.Links == nil {
		network.Links = map[string]sr.Link{"e": {Name: "e", Up: true}, "f": {Name: "f", Up: true}}
	}
	return Exits{
		Node: node, Plan: epe.New(rules, sessions, network, epe.OnLink(sessions, network.Links)),
		Label:  func(sid *epe.SID) Label { return Label{sid.Pin, sid.Indexed, sid.Pin != volatile} },
		LinkID: func(name string) uint32 { return 7 + uint32(name[0]-'e') },
	}
}

func table(e Exits, f Filter) map[string]string {
	links, _ := e.Links()
	routes, _ := e.Table(links, nil, f, 4000)
	return routes
}

func pinned(label sr.Label) epe.Rules {
	return epe.Rules{Peers: []epe.PeerRule{{Pin: epe.Pin{Label: label}}}}
}

var ipv4Peer = session(64501, "192.0.2.2", "198.51.100.1", "198.51.100.2")

func TestAPeerInTwoSetsCarriesTwoPeerSets(t *testing.T) {
	rules := pinned(80000)
	rules.Peers[0].Weight = 10
	rules.Sets = []epe.SetRule{
		{Name: "a", Pin: epe.Pin{Label: 80010}, Members: []epe.MemberRule{{Weight: 3}}},
		{Name: "b", Pin: epe.Pin{Label: 80011}, Members: []epe.MemberRule{{Weight: 1}}, Backup: epe.Backup{Mode: epe.BackupNone}},
	}
	expect(t, table(exits(ourNode, rules, sr.Network{}, 80011, ipv4Peer), everything), "peer-node-ipv4")
}

func TestPeerAdjIsTLV1102(t *testing.T) {
	peer := session(4200000001, "192.0.2.6", "2001:db8:c::c", "2001:db8:f::f")
	peer.Interface = ""
	network := sr.Network{
		Links: map[string]sr.Link{"e": {Name: "e", Up: true, Addresses: []sr.Address{{Local: ip("2001:db8:1::1"), Subnet: netip.MustParsePrefix("2001:db8:1::/64")}}}},
		Matches: map[sr.Target]sr.Match{{VRF: sr.DefaultVRF, Address: peer.Address}: {
			Prefix: netip.PrefixFrom(peer.Address, 128), Hops: []sr.NextHop{{Link: "e", Gateway: ip("2001:db8:1::2")}},
		}},
	}
	rules := epe.Rules{Peers: []epe.PeerRule{{LinkPins: map[string]epe.Pin{"e": {Label: 80001}}}}}
	expect(t, table(exits(ourNode, rules, network, 80001, peer), everything), "peer-adj-ipv6")
}

func TestALinkLocalNodeAndAdjacencyShareAnNLRI(t *testing.T) {
	node, rules := ourNode, pinned(80002)
	node.Instance, rules.Peers[0].LinkPins = 5, map[string]epe.Pin{"e": {Label: 80003}}
	expect(t, table(exits(node, rules, sr.Network{}, 0, session(64502, "192.0.2.3", "fe80::1", "fe80::2")), everything), "peer-link-local")
}

func TestALinkHasTheRemoteIdentifierThatItIsGiven(t *testing.T) {
	rules := epe.Rules{Links: map[string]epe.LinkRule{"e": {RemoteID: 5}}}
	links, _ := exits(ourNode, rules, sr.Network{}, 0, session(64502, "192.0.2.3", "fe80::1", "fe80::2")).Links()
	if want := readHex(t, "0102 0008 00000007 00000005"); !strings.HasSuffix(links[0].NLRI, want) {
		t.Errorf("the NLRI %x does not end in %x", links[0].NLRI, want)
	}
}

func TestConfederationAndIndex(t *testing.T) {
	node, rules, peer := ourNode, pinned(16012), session(65002, "192.0.2.4", "198.51.100.5", "198.51.100.6")
	rules.Peers[0].Pin.Indexed, peer.Member = true, true
	expect(t, table(exits(node, rules, sr.Network{}, 0, peer), everything), "node-srgb")
	node.MemberASN = 65001
	expect(t, table(exits(node, rules, sr.Network{}, 0, peer), everything), "peer-confederation")
}

func TestLinkProperties(t *testing.T) {
	rules := pinned(80000)
	rules.Links = map[string]epe.LinkRule{"e": {Name: "ix-1", Bandwidth: 10e9, Metric: new(uint32(20)), AdminGroup: new(uint32(0x11)), SRLGs: []uint32{7, 9}}}
	e := exits(ourNode, rules, sr.Network{}, 0, ipv4Peer)
	e.Utilized = map[string]float64{"e": 4e9}
	expect(t, table(e, everything), "peer-te")
}

func TestWhichNLRIsAreTheSame(t *testing.T) {
	first := session(64502, "192.0.2.3", "fe80::1", "fe80::2")
	otherLink, otherAS, otherVRF, separate := first, first, first, ourNode
	otherLink.Interface, otherAS.ASN, otherVRF.VRF, separate.VRFInstances = "f", 64503, "red", map[string]uint64{"red": 1}
	for name, test := range map[string]struct {
		node   Node
		second epe.Session
		want   int
	}{
		"only TLV 258 differs": {ourNode, otherLink, 2}, "only the remote AS differs": {ourNode, otherAS, 2},
		"only the VRF differs": {ourNode, otherVRF, 1}, "the VRF has an Instance-ID": {separate, otherVRF, 2},
	} {
		e := exits(test.node, pinned(80000), sr.Network{}, 0, first, test.second)
		links, refused := e.Links()
		if conflict := errors.Is(refused[e.Plan.SIDs[1]], ErrSameNLRI); len(links) != test.want || conflict != (test.want == 1) {
			t.Errorf("%s: %d NLRIs, and refused %v", name, len(links), refused)
		}
	}
}

func TestAControllerIsToldOnlyItsPart(t *testing.T) {
	e := exits(ourNode, epe.Rules{}, sr.Network{}, 0, ipv4Peer, session(7, "192.0.2.7", "198.51.100.1", "198.51.100.7"))
	e.Label = func(*epe.SID) Label { return Label{Value: 80000} }
	for want, filter := range []Filter{{PeerAdj: true, PeerSet: true}, {PeerNode: true, Peers: []epe.Selector{{ASN: 7}}}, everything} {
		if got := len(table(e, filter)); got != want {
			t.Errorf("%+v gives %d routes, want %d", filter, got, want)
		}
	}
	links, _ := e.Links()
	if routes, problems := e.Table(links, []Route{{"path", ""}}, Filter{PeerNode: true}, 50); len(routes) != 0 || len(problems) != 2 {
		t.Errorf("with no room, and no policy state asked for: %q, %q", routes, problems)
	}
}

// GoBGP 3 and others know a link by its addresses alone, if it has both.
func TestAPeerAdjDoesNotRepeatTheAddressesOfASession(t *testing.T) {
	multihop := session(64501, "192.0.2.2", "192.0.2.1", "192.0.2.2")
	multihop.Interface = ""
	directDown := ipv4Peer
	directDown.Established = false
	network := sr.Network{
		Links: map[string]sr.Link{"e": {Name: "e", Up: true, Addresses: []sr.Address{{Local: ipv4Peer.Local, Subnet: netip.MustParsePrefix("198.51.100.0/30")}}}},
		Matches: map[sr.Target]sr.Match{{VRF: sr.DefaultVRF, Address: multihop.Address}: {
			Prefix: netip.PrefixFrom(multihop.Address, 32), Hops: []sr.NextHop{{Link: "e", Gateway: ipv4Peer.Address}},
		}},
	}
	const identifiers, local, neighbor = "0102 0008 00000007 00000000", "0103 0004 c6336401", "0104 0004 c6336402" // TLVs 258, 259 and 260
	for name, test := range map[string]struct {
		sessions []epe.Session
		want     string
	}{
		"a single-hop session":           {[]epe.Session{ipv4Peer}, identifiers + neighbor},
		"a multihop session":             {[]epe.Session{multihop}, identifiers + local + neighbor},
		"both, to one router":            {[]epe.Session{multihop, ipv4Peer}, identifiers + neighbor},
		"both, with the single-hop down": {[]epe.Session{multihop, directDown}, identifiers + neighbor},
	} {
		links, refused := exits(ourNode, epe.Rules{Peers: []epe.PeerRule{{Adjacency: new(true)}}}, network, 0, test.sessions...).Links()
		at := slices.IndexFunc(links, func(l Link) bool { return l.adj != nil })
		if at < 0 || len(refused) > 0 || !strings.HasSuffix(links[at].NLRI, readHex(t, test.want)) {
			t.Errorf("%s: no PeerAdj's NLRI ends in %s: %+v, and refused %v", name, test.want, links, refused)
		}
	}
}
