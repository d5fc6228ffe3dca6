package netns

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"epe-agent/internal/sr"
)

// GoBGPNeighbor returns gobgpd's configuration for an agent that dials it, with
// graceful restart. More goes into the neighbor's own settings.
func GoBGPNeighbor(address string, asn int, more string, families ...string) string {
	text := fmt.Sprintf(`
[[neighbors]]
[neighbors.config]
neighbor-address = %q
peer-as = %d
%s
[neighbors.transport.config]
passive-mode = true
[neighbors.timers.config]
idle-hold-time-after-reset = 1
[neighbors.graceful-restart.config]
enabled = true
restart-time = 120
`, address, asn, more)
	for _, family := range families {
		text += fmt.Sprintf(`[[neighbors.afi-safis]]
[neighbors.afi-safis.config]
afi-safi-name = %q
[neighbors.afi-safis.mp-graceful-restart.config]
enabled = true
`, family)
	}
	return text
}

// StockNeighbor returns the least that gobgpd must be told of an agent. So it
// has no graceful restart, and sends no End-of-RIB.
func StockNeighbor(address string, asn int, families ...string) string {
	text := fmt.Sprintf("[[neighbors]]\n[neighbors.config]\nneighbor-address = %q\npeer-as = %d\n", address, asn)
	for _, family := range families {
		text += fmt.Sprintf("[[neighbors.afi-safis]]\n[neighbors.afi-safis.config]\nafi-safi-name = %q\n", family)
	}
	return text
}

// GoBGP starts GoBGP 3, as the daemon gobgpd.
func (n *Node) GoBGP(asn int, routerID, neighbors string) {
	n.Helper()
	n.gobgp4 = false
	n.startGoBGP("gobgpd", asn, routerID, neighbors)
}

// GoBGP4 starts GoBGP 4, as the daemon gobgpd4. Its command line is gobgp4.
func (n *Node) GoBGP4(asn int, routerID, neighbors string) {
	n.Helper()
	n.gobgp4 = true
	n.startGoBGP("gobgpd4", asn, routerID, neighbors)
}

func (n *Node) startGoBGP(daemon string, asn int, routerID, neighbors string) {
	n.Helper()
	config := fmt.Sprintf("[global.config]\nas = %d\nrouter-id = %q\n%s", asn, routerID, neighbors)
	_ = os.Setenv("GODEBUG", "multipathtcp=0") // or its listener cannot have TCP MD5
	n.Start(daemon, "-f", n.Write("gobgpd.toml", config), "--api-hosts", "127.0.0.1:50051", "--pprof-disable", "-p", "-l", "warn")
}

// TryGoBGP runs the command line that matches the node's gobgpd.
func (n *Node) TryGoBGP(args ...string) (string, error) {
	command := "gobgp"
	if n.gobgp4 {
		command = "gobgp4"
	}
	return n.Try(append([]string{command}, args...)...)
}

// AnnouncePolicy has the node's gobgpd announce a candidate path, or withdraw
// one. The arguments are those of tools/gobgp/gobgp-policy.
func (n *Node) AnnouncePolicy(args ...string) {
	n.Helper()
	n.Run(append([]string{"gobgp-policy", fmt.Sprint("-v4=", n.gobgp4)}, args...)...)
}

// AnnounceRoute has the node's gobgpd announce a route with a Color community.
func (n *Node) AnnounceRoute(prefix, nextHop string, color sr.Color) {
	n.Helper()
	family := "ipv4"
	if strings.Contains(prefix, ":") {
		family = "ipv6"
	}
	n.Until("gobgpd takes the route to "+prefix, func() error {
		_, err := n.TryGoBGP("global", "rib", "-a", family, "add", prefix, "nexthop", nextHop, "color", fmt.Sprint(color))
		return err
	})
}

var peerSID = regexp.MustCompile(`"bgp_peer_(?:node|adjacency|set)_sid":\{[^{}]*(?:\{[^{}]*\})?[^{}]*"sid":(\d+)`)

// Learned returns the labels in gobgpd's BGP-LS table, in order, by NLRI.
func (n *Node) Learned() (map[string][]sr.Label, error) {
	out, err := n.TryGoBGP("global", "rib", "-a", "ls", "-j")
	if err != nil {
		return nil, err
	}
	var table map[string]json.RawMessage
	if err := json.Unmarshal([]byte(out), &table); err != nil {
		return nil, err
	}
	learned := map[string][]sr.Label{}
	for nlri, paths := range table {
		learned[nlri] = nil
		for _, match := range peerSID.FindAllSubmatch(paths, -1) {
			label, _ := strconv.Atoi(string(match[1]))
			learned[nlri] = append(learned[nlri], sr.Label(label))
		}
	}
	return learned, nil
}

// AwaitLabels waits until gobgpd has exactly these labels.
func (n *Node) AwaitLabels(want ...sr.Label) {
	n.Helper()
	want = slices.Sorted(slices.Values(want))
	n.Until("the controller has the labels", func() error {
		learned, err := n.Learned()
		got := slices.Compact(slices.Sorted(slices.Values(slices.Concat(slices.Collect(maps.Values(learned))...))))
		if err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("it has %v, want %v", learned, want)
		}
		return err
	})
}
