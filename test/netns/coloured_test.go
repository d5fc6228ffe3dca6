package netns

import (
	"fmt"
	"net"
	"regexp"
	"strings"
	"syscall"
	"testing"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/status"
)

// pasteLines gives bgpd the lines that check prints for frr-routes.
func pasteLines(t *testing.T, a *Agent) {
	t.Helper()
	out, err := a.Command("check")
	_, lines, found := strings.Cut(out, "and save them\n")
	if err == nil || !found {
		t.Fatalf("check says:\n%s", out)
	}
	commands := []string{"configure terminal"}
	for line := range strings.Lines(lines) {
		if !strings.HasPrefix(line, "    ") {
			break
		}
		commands = append(commands, strings.TrimSpace(line))
	}
	a.Vtysh(commands...)
	out, _ = a.Command("check")
	decoded{out}.lacks(t, "coloured routes")
}

// awaitReset has the session for the coloured routes reset, and waits until it is back.
func awaitReset(a *Agent, reset func()) {
	a.Helper()
	before := a.Report().FRRSession.Establishments
	reset()
	a.Await("the session is back", func(r *status.Report) bool { return r.FRRSession.Establishments > before })
}

func TestTheRoutersOwnColouredRoutesAreSteered(t *testing.T) { inBothCompatModes(t, steerOwnRoutes) }

func steerOwnRoutes(t *testing.T, compatMode int) {
	net := provider(t)
	net.A.Sysctl("ipv4/nexthop_compat_mode", compatMode)
	egress := net.C.Agent(ProviderEgressConfig).Launch()
	headend := net.A.Agent(fmt.Sprintf(`
counters.enable = false
headend.frr-routes = true
policy = [
  { color = 100, endpoint = "192.0.2.3", path = [{ segments = [16003, %d] }] },
  { color = 100, endpoint = %q, path = [{ segments = [16103, %[1]d] }] },
  { color = 200, endpoint = "192.0.2.3", path = [{ segments = [16003, %[3]d] }] },
]
`, egress.Label(PeerBond), Endpoint, egress.Label(PeerGRE))).Launch()
	headend.AwaitProblem("the session for bgpd's coloured routes is down")
	pasteLines(t, headend)

	// X stands for the network that colours routes, and H for a customer of A's.
	net.A.Configure("bgp suppress-fib-pending", "neighbor 10.0.1.100 remote-as 1", "neighbor "+Client4+" remote-as 9", "neighbor "+Client4+" passive",
		"address-family ipv4 unicast", "redistribute kernel", "neighbor 10.0.1.100 activate", "neighbor "+Client4+" activate", "exit-address-family",
		"address-family ipv6 unicast", "redistribute kernel", "neighbor 10.0.1.100 activate", "neighbor "+Client4+" activate")
	net.H.FRR(BGP(9, Client4) + Neighbor("10.0.9.1", 1) + " address-family ipv6 unicast\n  neighbor 10.0.9.1 activate\n")
	net.X.GoBGP4(1, "192.0.2.100", StockNeighbor("10.0.1.1", 1, "ipv4-unicast", "ipv6-unicast"))
	const coloured4, coloured6 = "203.0.113.0/25", "2001:db8:abcd::/56"
	net.X.AnnounceRoute(coloured4, "192.0.2.3", 100)
	net.X.AnnounceRoute(coloured6, Endpoint, 100)
	gobgp := func(args string) { net.X.Run(append([]string{"gobgp4", "global", "rib"}, strings.Fields(args)...)...) }

	step(t, "both families are steered, and FRR's own routes stay underneath")
	for _, to := range alone {
		awaitExit(net, to, "E/c")
	}
	contains(t, headend.Show("show", "route", Far4), "steered", "prefix "+coloured4, "from bgpd", "colors 100", "policy color 100 to 192.0.2.3", "dev p1 push 30003/")
	net.Until("H has the steered prefixes, by BGP and not as kernel routes", func() error {
		for _, prefix := range []string{"ipv4 unicast " + coloured4, "ipv6 unicast " + coloured6} {
			if out := net.H.Vtysh("show bgp " + prefix); !strings.Contains(out, "Paths: (1 available") {
				return fmt.Errorf("it has %s", out)
			}
			decoded{net.A.Vtysh("show bgp " + prefix)}.lacks(t, "sourced")
		}
		return nil
	})
	hasBothRoutes := func() error {
		kernel := net.A.Shell("ip route show " + coloured4 + "; ip -6 route show " + coloured6)
		if strings.Count(kernel, "proto redirect") != 2 || strings.Count(kernel, "proto bgp") != 2 {
			return fmt.Errorf("the kernel has:\n%s", kernel)
		}
		return nil
	}
	net.Must(hasBothRoutes())
	known := net.A.VtyshIn("zebra", "show ip route kernel", "show ipv6 route kernel", "show nexthop-group rib")
	decoded{known}.lacks(t, coloured4, coloured6, "epe-anchor")
	if ours := regexp.MustCompile(`ID: 35\d{8}\b`).FindString(known); ours != "" { // 0xD1000000 is 3506438144
		t.Errorf("zebra has adopted the next hop with %s", ours)
	}

	step(t, "an uncoloured more-specific wins")
	gobgp("add 203.0.113.64/26 nexthop 192.0.2.3")
	awaitExit(net, "203.0.113.65", "D/c")
	contains(t, headend.Show("show", "route", "203.0.113.65"), "plain routing", "the more specific route to 203.0.113.64/26 wins")

	step(t, "so does a static route, for as long as it is there")
	// With suppress-fib-pending, bgpd itself withdraws a route that zebra has not chosen.
	// FRR 10 resets every session when that is switched off, so both versions are made to.
	awaitReset(headend, func() {
		net.A.Vtysh("configure terminal", "router bgp", "no bgp suppress-fib-pending", "end", "clear bgp *")
	})
	net.A.AwaitSessions(5)
	net.AwaitConvergence()
	net.Until("the routes are back", hasBothRoutes)
	for _, to := range alone {
		awaitExit(net, to, "E/c")
	}
	net.A.StartStatic("ip route "+coloured4+" 192.0.2.3", "ipv6 route "+coloured6+" "+Endpoint)
	for _, to := range alone {
		awaitExit(net, to, "D/c")
		contains(t, headend.Show("show", "route", to), "zebra prefers a static")
	}
	net.A.Daemon("staticd").Stop(syscall.SIGTERM)
	for _, to := range alone {
		awaitExit(net, to, "E/c")
	}

	step(t, "the routes ride out a reset of the session and a restart of the agent")
	written, streams := watchRoutes(net.A), []func() *Flight{net.Stream(net.Plain(Far4)), net.Stream(net.Plain(Far6))}
	awaitReset(headend, func() { net.A.Vtysh("clear bgp ::1") })
	awaitReset(headend, func() { contains(t, headend.Show("reset", "bgpd"), "bgpd is reset") })
	headend.Process.Stop(syscall.SIGKILL)
	headend.Launch().Await("it has the routes again", func(r *status.Report) bool { return r.FRRSession.Routes == 2 && len(r.Warnings) == 0 })
	for _, stop := range streams {
		stop().Expect("E/c")
	}
	expectNoPrefix(t, written())

	step(t, "a route takes another policy when it is recoloured, and plain routing when it is withdrawn, with no packet lost")
	streams = []func() *Flight{net.Stream(net.Plain(Far4)), net.Stream(net.Plain(Far6))}
	gobgp("add " + coloured4 + " nexthop 192.0.2.3 color 200")
	gobgp("-a ipv6 add " + coloured6 + " nexthop " + Endpoint)
	awaitExit(net, Far4, "F/c")
	awaitExit(net, Far6, "D/c")
	gobgp("del " + coloured4)
	awaitExit(net, Far4, "D/c")
	streams[0]().Expect("E/c", "F/c", "D/c")
	streams[1]().Expect("E/c", "D/c")
	contains(t, headend.Show("show", "route", Far4), "no prefix that contains it has a colour", "route 203.0.113.0/24")

	step(t, "colour-only bits come through bgpd, and let a route take a policy to another endpoint")
	net.X.Daemon("gobgpd4").Stop(syscall.SIGKILL)
	announceToAnyEndpoint(net.X, "10.0.1.1:179", 200)
	awaitExit(net, Far4, "F/c")
}

// announceToAnyEndpoint sends a router 203.0.113.0/25, with P1 as its next hop
// and with colour-only bits of 2. GoBGP's command line cannot set those.
func announceToAnyEndpoint(from *Node, router string, color byte) {
	from.Helper()
	var session []byte
	for _, m := range []*wire.BGPMessage{
		wire.NewBGPOpenMessage(1, 0, "192.0.2.100", nil),
		wire.NewBGPKeepAliveMessage(),
		wire.NewBGPUpdateMessage(nil, []wire.PathAttributeInterface{
			wire.NewPathAttributeOrigin(0), wire.NewPathAttributeAsPath(nil), wire.NewPathAttributeNextHop("192.0.2.51"), wire.NewPathAttributeLocalPref(100),
			wire.NewPathAttributeExtendedCommunities([]wire.ExtendedCommunityInterface{wire.NewOpaqueExtended(true, []byte{0x0b, 0x80, 0, 0, 0, 0, color})}),
		}, []*wire.IPAddrPrefix{wire.NewIPAddrPrefix(25, "203.0.113.0")}),
	} {
		data, err := m.Serialize()
		from.Must(err)
		session = append(session, data...)
	}
	from.Until("bgpd takes the session", func() error {
		return from.Do(func() error {
			conn, err := net.Dial("tcp", router)
			if err != nil {
				return err
			}
			from.Cleanup(func() { _ = conn.Close() })
			if _, err = conn.Write(session); err == nil {
				_, err = conn.Read(make([]byte, 1)) // it closes a connection that comes too soon after the last
			}
			return err
		})
	})
}
