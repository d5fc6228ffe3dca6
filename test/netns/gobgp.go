package netns

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"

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

// GoBGP starts gobgpd.
func (n *Node) GoBGP(asn int, routerID, neighbors string) {
	n.Helper()
	config := fmt.Sprintf("[global.config]\nas = %d\nrouter-id = %q\n%s", asn, routerID, neighbors)
	_ = os.Setenv("GODEBUG", "multipathtcp=0") // or its listener cannot have TCP MD5
	n.Start("gobgpd", "-f", n.Write("gobgpd.toml", config), "--api-hosts", "127.0.0.1:50051", "--pprof-disable", "-p", "-l", "warn")
}

var peerSID = regexp.MustCompile(`"bgp_peer_(?:node|adjacency|set)_sid":\{[^{}]*(?:\{[^{}]*\})?[^{}]*"sid":(\d+)`)

// Learned returns the labels in gobgpd's BGP-LS table, in order, by NLRI.
func (n *Node) Learned() (map[string][]sr.Label, error) {
	out, err := n.Try("gobgp", "global", "rib", "-a", "ls", "-j")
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
