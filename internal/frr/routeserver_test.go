package frr

import (
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"

	"epe-agent/internal/sr"
)

func TestOnlyANeighborThatHidesItsASAndIsNotTheNextHopIsARouteServer(t *testing.T) {
	path := func(from, nextHop, asPath string) string {
		return fmt.Sprintf(`{"aspath":{"string":%q},"nexthops":[{"ip":%q}],"peer":{"peerId":%q}}`, asPath, nextHop, from)
	}
	replies := map[string]string{
		"show bgp vrf red nexthop": `Current BGP nexthop cache:
 10.0.0.2 valid [IGP metric 0], #paths 9, peer 10.0.0.2
 10.0.0.50 valid [IGP metric 0], #paths 2
  if ix
 10.0.0.51 valid [IGP metric 0], #paths 150000
 192.0.2.1 valid [IGP metric 20], #paths 1
`,
		"show bgp vrf red nexthop 10.0.0.50": " 10.0.0.50 valid [IGP metric 0], #paths 2\n  Paths:\n    1/1 203.0.113.0/24 VRF red flags 0x418\n",
		"show bgp vrf red ipv4 unicast 203.0.113.0/24 json": `{"paths":[` + path("10.0.0.2", "10.0.0.50", "2 50") + "," +
			path("10.0.0.3", "10.0.0.3", "50") + "," + path("10.0.0.4", "10.0.0.50", "50 7") + "," + path("10.0.0.5", "10.0.0.50", "50") + "]}",
	}
	ask := func(command string, parse func(io.Reader) error) error {
		if replies[command] == "" {
			t.Errorf("it asks %q", command)
		}
		return parse(strings.NewReader(replies[command]))
	}
	ip := netip.MustParseAddr
	found, err := routeServers(ask, "red", map[netip.Addr]sr.ASN{ip("10.0.0.2"): 2, ip("10.0.0.3"): 3, ip("10.0.0.4"): 4}, []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")})
	if got := fmt.Sprint(found, err); got != "[{10.0.0.4 203.0.113.0/24 10.0.0.50 50}] <nil>" {
		t.Errorf("it finds %s", got)
	}
}
