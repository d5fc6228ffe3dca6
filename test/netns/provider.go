package netns

import (
	"fmt"

	"epe-agent/internal/sr"
)

// ProviderPicture shows the Provider network, with the metrics of IS-IS.
const ProviderPicture = `
                     10   P1   10            +-- VLAN --- D  AS 2
                   +-----(  )-----+          |
   H --- A (headend)     AS 1      C (egress) +== bond === E  AS 3
         |         +-----(  )-----+ |        |
         |           20   P2   30   |        +-- GRE ---- F  AS 4, MTU 1476
         +------- X (controller) ---+
`

// The names that the agent on C gives the provider's exits. A probe that takes
// one arrives at "D/c", "E/c" or "F/c".
const (
	PeerVLAN = "198.51.100.2"
	PeerBond = "2001:db8:ce::e"
	PeerGRE  = "198.51.100.10"
)

// H's addresses, and a server beyond the exits that every peer answers for.
const (
	Client4 = "10.0.9.10"
	Client6 = "2001:db8:9::10"
	Server4 = "203.0.113.80"
	Server6 = "2001:db8:abcd::80"
)

// C's prefix SIDs beside NodeSID, as A reads them. The hop before C pops
// NodeSID and NodeSID6, swaps the next two for explicit null, and leaves the
// last two for C to pop.
const (
	NodeSID6         sr.Label = 16103
	ExplicitNullSID  sr.Label = 16013
	ExplicitNullSID6 sr.Label = 16113
	NoPHPSID         sr.Label = 16023
	NoPHPSID6        sr.Label = 16123
)

// The first label of each router's SRGB.
const (
	EdgeSRGB sr.Label = 16000
	P1SRGB   sr.Label = 30000
	P2SRGB   sr.Label = 40000
)

// ProviderEgressConfig is the least configuration for the agent on C. Its
// controller is X, which need not run.
const ProviderEgressConfig = `
[dataplane]
core-interfaces = ["p1", "p2"]

[[controller]]
address = "10.0.3.100"
`

// Provider is a network with a core that runs IS-IS and segment routing. Each
// interface has the name of the node at its far end, in lower case. A, C and X
// have the same addresses as in the Reference network.
type Provider struct {
	*Lab
	H, A, P1, P2, C, D, E, F, X *Node
	Access                      *Port // H's, toward A
	Core                        *Port // P1's, toward C
	Upstream                    *Port // P1's, toward A
	routers                     []*isisRouter
}

// NewProvider builds the network, and waits until its routing has converged.
// Tests share one through a Lender.
func NewProvider(t T) *Provider {
	t.Helper()
	p := &Provider{Lab: New(t)}
	p.addNodes()
	p.addCoreLinks()
	p.addExits()
	p.applySettings()
	p.Watch(p.D, p.E, p.F)
	for _, r := range p.routers {
		r.startZebra()
		r.startISIS()
	}
	p.startBGP()
	p.AwaitConvergence()
	return p
}

func (p *Provider) nodes() []*Node { return []*Node{p.H, p.A, p.P1, p.P2, p.C, p.D, p.E, p.F, p.X} }

func (p *Provider) addNodes() {
	p.Helper()
	router := func(name string, srgb sr.Label, metrics map[string]int, sids ...prefixSID) *Node {
		r := &isisRouter{srgb: srgb, metrics: metrics, sids: sids}
		r.Node = p.Node(name, r.loopbacks()...)
		r.Forward()
		p.routers = append(p.routers, r)
		return r.Node
	}
	p.A = router("A", EdgeSRGB, map[string]int{"p1": 10, "p2": 20}, prefixSID{"192.0.2.1/32", 1, ""}, prefixSID{"2001:db8:a::a/128", 101, ""})
	p.P1 = router("P1", P1SRGB, map[string]int{"a": 10, "c": 10}, prefixSID{"192.0.2.51/32", 51, ""}, prefixSID{"2001:db8:51::1/128", 151, ""})
	p.P2 = router("P2", P2SRGB, map[string]int{"a": 20, "c": 30}, prefixSID{"192.0.2.52/32", 52, ""}, prefixSID{"2001:db8:52::1/128", 152, ""})
	p.C = router("C", EdgeSRGB, map[string]int{"p1": 10, "p2": 30},
		prefixSID{"192.0.2.3/32", NodeSID - EdgeSRGB, ""},
		prefixSID{Endpoint + "/128", NodeSID6 - EdgeSRGB, ""},
		prefixSID{"192.0.2.13/32", ExplicitNullSID - EdgeSRGB, "explicit-null"},
		prefixSID{"2001:db8:c::13/128", ExplicitNullSID6 - EdgeSRGB, "explicit-null"},
		prefixSID{"192.0.2.23/32", NoPHPSID - EdgeSRGB, "no-php-flag"},
		prefixSID{"2001:db8:c::23/128", NoPHPSID6 - EdgeSRGB, "no-php-flag"})
	p.H, p.X = p.Node("H"), p.Node("X")
	server := []string{Server4 + "/32", Server6 + "/128"}
	p.D, p.E, p.F = p.Node("D", server...), p.Node("E", server...), p.Node("F", server...)
	for _, n := range p.nodes() {
		n.Sysctl("ipv6/conf/all/keep_addr_on_down", 1) // so that a link can be shut and brought back
	}
}

func (p *Provider) addCoreLinks() {
	p.Helper()
	p.Access = p.Link(p.H.Port("a", Client4+"/24", Client6+"/64"), p.A.Port("h", "10.0.9.1/24", "2001:db8:9::1/64"))
	p.Upstream = p.P1.Port("a", "10.1.1.2/24", "2001:db8:a1::1/64")
	p.Link(p.A.Port("p1", "10.1.1.1/24", "2001:db8:a1::a/64"), p.Upstream)
	p.Link(p.A.Port("p2", "10.1.2.1/24", "2001:db8:a2::a/64"), p.P2.Port("a", "10.1.2.2/24", "2001:db8:a2::2/64"))
	p.Core = p.Link(p.P1.Port("c", "10.3.1.2/24", "2001:db8:c1::1/64"), p.C.Port("p1", "10.3.1.3/24", "2001:db8:c1::c/64"))
	p.Link(p.P2.Port("c", "10.3.2.2/24", "2001:db8:c2::2/64"), p.C.Port("p2", "10.3.2.3/24", "2001:db8:c2::c/64"))
	p.Link(p.X.Port("a", "10.0.1.100/24"), p.A.Port("x", "10.0.1.1/24"))
	p.Link(p.X.Port("c", "10.0.3.100/24"), p.C.Port("x", "10.0.3.3/24"))
}

// addExits makes C's interfaces d, e and f. They run over d0, over e0 and e1,
// and over f0. At the peers they are c, over c0 and c1.
func (p *Provider) addExits() {
	p.Helper()
	stack := func(port *Port, kind string) {
		port.Node.IP(append([]string{fmt.Sprintf("link add name %s %s", port.Name, kind)}, port.setup()...)...)
	}
	p.Link(p.C.Port("d0"), p.D.Port("c0"))
	stack(p.C.Port("d", "198.51.100.1/30", "2001:db8:cd::c/64"), "link d0 type vlan id 100")
	stack(p.D.Port("c", PeerVLAN+"/30", "2001:db8:cd::d/64"), "link c0 type vlan id 100")

	const bond = "type bond mode balance-xor miimon 100"
	stack(p.C.Port("e", "198.51.100.5/30", "2001:db8:ce::c/64"), bond)
	stack(p.E.Port("c", "198.51.100.6/30", PeerBond+"/64"), bond)
	p.Link(p.C.Port("e0", "master e"), p.E.Port("c0", "master c"))
	p.Link(p.C.Port("e1", "master e"), p.E.Port("c1", "master c"))

	p.Link(p.C.Port("f0", "10.6.0.3/24"), p.F.Port("c0", "10.6.0.6/24"))
	stack(p.C.Port("f", "198.51.100.9/30", "2001:db8:cf::c/64"), "type gre local 10.6.0.3 remote 10.6.0.6 ttl 64")
	stack(p.F.Port("c", PeerGRE+"/30", "2001:db8:cf::f/64"), "type gre local 10.6.0.6 remote 10.6.0.3 ttl 64")

	for _, peer := range []*Node{p.D, p.E, p.F} {
		peer.lower = []string{"c0", "c1"}
	}
}

// applySettings sets what an operator would beside FRR. It can be run again.
func (p *Provider) applySettings() {
	p.Helper()
	for _, r := range p.routers {
		r.Sysctl("mpls/platform_labels", 50000)
		r.Sysctl("mpls/conf/lo/input", 1)
		for link := range r.metrics {
			r.Sysctl("mpls/conf/"+link+"/input", 1)
		}
	}
	defaultRoutes := func(n *Node, via4, via6 string) {
		n.IP("route replace default via "+via4, "route replace ::/0 via "+via6)
	}
	defaultRoutes(p.H, "10.0.9.1", "2001:db8:9::1")
	defaultRoutes(p.D, "198.51.100.1", "2001:db8:cd::c")
	defaultRoutes(p.E, "198.51.100.5", "2001:db8:ce::c")
	defaultRoutes(p.F, "198.51.100.9", "2001:db8:cf::c")
	// These are the sources of probes, so ICMP errors about probes reach H.
	p.A.IP("route replace 198.18.0.0/16 via "+Client4, "route replace 2001:db8:ffff::/48 via "+Client6)
}

// startBGP gives the edges an iBGP session for each family. A announces H's
// prefixes. Only D announces the far ones, so plain routing leaves by D.
func (p *Provider) startBGP() {
	p.Helper()
	families := func(ipv4, ipv6 string) string {
		return " address-family ipv4 unicast\n" + ipv4 + " exit-address-family\n address-family ipv6 unicast\n" + ipv6 + " exit-address-family\n"
	}
	activate := func(neighbor string) string { return "  neighbor " + neighbor + " activate\n" }
	internal := func(neighbor string) string {
		return activate(neighbor) + "  neighbor " + neighbor + " next-hop-self\n"
	}
	network := func(prefix string) string { return "  network " + prefix + "\n" }
	const explicitFamilies = " no bgp default ipv4-unicast\n"

	p.C.Write("bgpd.conf", BGP(1, "192.0.2.3")+explicitFamilies+
		Passive("192.0.2.1", 1, "update-source 192.0.2.3")+Passive("2001:db8:a::a", 1, "update-source "+Endpoint)+
		Passive(PeerVLAN, 2)+Passive(PeerBond, 3)+Passive(PeerGRE, 4)+
		families(internal("192.0.2.1")+activate(PeerVLAN)+activate(PeerGRE), internal("2001:db8:a::a")+activate(PeerVLAN)+activate(PeerBond)))
	p.C.StartBGP()
	p.A.Write("bgpd.conf", BGP(1, "192.0.2.1")+explicitFamilies+
		Neighbor("192.0.2.3", 1, "update-source 192.0.2.1")+Neighbor(Endpoint, 1, "update-source 2001:db8:a::a")+
		families(internal("192.0.2.3")+network("10.0.9.0/24")+network("198.18.0.0/16"),
			internal(Endpoint)+network("2001:db8:9::/64")+network("2001:db8:ffff::/48")))
	p.A.StartBGP()
	p.D.FRR(BGP(2, "192.0.2.4") + Neighbor("198.51.100.1", 1) + families(network("203.0.113.0/24"), activate("198.51.100.1")+network(Far6Prefix)))
	p.E.FRR(BGP(3, "192.0.2.5") + explicitFamilies + Neighbor("2001:db8:ce::c", 1) + families("", activate("2001:db8:ce::c")))
	p.F.FRR(BGP(4, "192.0.2.6") + Neighbor("198.51.100.9", 1))
}

// AwaitConvergence waits until routing is as it is with every link up: each
// router has every SID, BGP is up, and the edges reach each other through P1.
func (p *Provider) AwaitConvergence() {
	p.Helper()
	for _, r := range p.routers {
		r.awaitSIDs(p.routers)
	}
	p.C.AwaitSessions(5)
	for _, family := range []struct{ client, server string }{{Client4, Server4}, {Client6, Server6}} {
		p.C.AwaitRoute(family.server, "d")
		p.A.AwaitRoute(family.server, "p1")
		p.C.AwaitRoute(family.client, "p1")
	}
	p.P1.AwaitRoute("192.0.2.1", "a")
	p.P1.AwaitRoute("192.0.2.3", "c")
	p.P2.AwaitRoute("192.0.2.1", "a")
	p.P2.AwaitRoute("192.0.2.3", "c")
}

// logEgress shows what the agent on C takes its exits from. Beside the agent's
// report, it tells whether a missing SID is the fault of the agent or of the network.
func (p *Provider) logEgress() {
	p.Helper()
	out, _ := p.C.Try("sh", "-c", `ip -brief link; ip -brief address; ip neighbor; ip -M route
timeout 10 vtysh --vty_socket "$0" -d bgpd -c 'show bgp neighbors' |
	grep -E 'BGP neighbor|BGP state|router ID|Connections|Last reset|host:'`, p.C.VtyDir())
	p.Logf("the kernel and bgpd on C:\n%s", out)
}

// StartController starts gobgpd on X, for the agents on C and A.
func (p *Provider) StartController() {
	p.Helper()
	startController(p.X)
}

// StartController4 starts GoBGP 4 on X instead, with its default settings.
func (p *Provider) StartController4() {
	p.Helper()
	p.X.GoBGP4(1, "192.0.2.100", StockNeighbor("10.0.3.3", 1, "ls")+
		StockNeighbor("10.0.1.1", 1, "ls", "ipv4-unicast", "ipv6-unicast", "ipv4-srpolicy", "ipv6-srpolicy"))
}

// Labelled is a probe of 20 flows from P1 to C, under these labels.
func (p *Provider) Labelled(labels ...sr.Label) Probe {
	return Probe{From: p.Core, Labels: labels, To: Far4, Flows: 20}
}

// Plain is a probe of 20 flows of plain IP from H.
func (p *Provider) Plain(to string) Probe { return Probe{From: p.Access, To: to, Flows: 20} }
