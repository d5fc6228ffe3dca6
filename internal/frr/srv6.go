package frr

import (
	"bufio"
	"context"
	"io"
	"net/netip"
	"slices"
	"strings"
)

// SRv6 is what FRR's configuration says that concerns the agent's SRv6.
type SRv6 struct {
	Locators []netip.Prefix
	Source   netip.Addr // its outer source address, if it sets one
	// IGPs are the instances that can carry an IPv6 prefix.
	IGPs []IGPInstance
}

// An IGPInstance is one "router isis" or "router ospf6" of the default VRF.
type IGPInstance struct {
	Header string // the line that opens it
	// Redistribute is the line that would have it take kernel routes, without a route map.
	Redistribute string
	// Redistributes means that it takes IPv6 kernel or static routes already.
	Redistributes bool
}

// ReadSRv6 asks the daemons that are running.
func ReadSRv6(ctx context.Context, dir string) (s SRv6) {
	eachRunningConfig(ctx, dir, []string{"zebra", "isisd", "ospf6d"}, func(_ string, config io.Reader) { s.parse(config) })
	return s
}

func (s *SRv6) parse(config io.Reader) {
	var igp *IGPInstance
	inSR := false
	for lines := bufio.NewScanner(config); lines.Scan(); {
		line := lines.Text()
		words := append(strings.Fields(line), "", "", "")
		switch {
		case line != "" && line[0] != ' ' && line[0] != '!':
			igp, inSR = nil, line == "segment-routing"
			redistribute := map[string]string{"isis": "redistribute ipv6 kernel level-2", "ospf6": "redistribute kernel"}[words[1]]
			if words[0] == "router" && redistribute != "" && !slices.Contains(words, "vrf") {
				s.IGPs = append(s.IGPs, IGPInstance{Header: strings.TrimSpace(line), Redistribute: redistribute})
				igp = &s.IGPs[len(s.IGPs)-1]
			}
		case inSR && words[0] == "prefix":
			if prefix, err := netip.ParsePrefix(words[1]); err == nil {
				s.Locators = append(s.Locators, prefix.Masked())
			}
		case inSR && words[0] == "source-address":
			s.Source, _ = netip.ParseAddr(words[1])
		case igp != nil && words[0] == "is-type" && words[1] == "level-1":
			igp.Redistribute = "redistribute ipv6 kernel level-1"
		case igp != nil && words[0] == "redistribute" && words[1] != "ipv4":
			igp.Redistributes = igp.Redistributes || slices.Contains(words[1:3], "kernel") || slices.Contains(words[1:3], "static")
		}
	}
}
