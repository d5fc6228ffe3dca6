package netns

import "epe-agent/internal/sr"

// Picture shows the Reference network.
const Picture = `
                  X (gobgpd)          +----------- D  AS 2
                 /          \         |
   H ----- A (ingress) ----- C (egress) ---------- E  AS 3
                   AS 1               |
                                      +=========== F  AS 3, multihop over two links
`

// The names that the agent on C gives its exits.
const (
	PeerD   = "2001:db8:cd::d"
	PeerE   = "2001:db8:ce::e"
	PeerF   = "2001:db8:f::f"
	LinkF1  = "2001:db8:cf1::f%f1"
	LinkF2  = "2001:db8:cf2::f%f2"
	SetName = "as3"
)

// Destinations beyond the peers. C's best route to both is through D.
const (
	Far6       = "2001:db8:abcd::1"
	Far6Prefix = "2001:db8:abcd::/48"
	Far4       = "203.0.113.1"
)

// NodeSID is C's label in the IGP, and Endpoint its address as an SR Policy's endpoint.
const (
	NodeSID  sr.Label = 16003
	Endpoint          = "2001:db8:c::c"
)

// EgressConfig is the agent's configuration on C.
const EgressConfig = `
[dataplane]
core-interfaces = ["core"]

[[controller]]
address = "10.0.3.100"

[[set]]
name = "as3"
members = [{ asn = 3 }]
`

// IngressConfig is the agent's configuration on A.
const IngressConfig = `
counters.enable = false # no labelled packet comes in here

[[controller]]
address = "10.0.1.100"
export = []
accept-policies = true
`

// Reference is the network of RFC 9087, Figure 1, with one ingress router.
type Reference struct {
	*Lab
	H, A, C, D, E, F, X *Node
	Core                *Port // A's, toward C
	Access              *Port // H's, toward A
	ToE, AtE            *Port
}

// NewReference builds the network, and starts FRR on C and its peers.
func NewReference(t T) *Reference {
	t.Helper()
	r := &Reference{Lab: New(t)}
	if loopbacks := []string{"192.0.2.3/32", Endpoint + "/128"}; Systemd() {
		r.C = r.Host("C", loopbacks...)
	} else {
		r.C = r.Node("C", loopbacks...)
	}
	r.A, r.H, r.X = r.Node("A", "192.0.2.1/32"), r.Node("H"), r.Node("X")
	r.D, r.E, r.F = r.Node("D"), r.Node("E"), r.Node("F", PeerF+"/128")
	r.A.Forward()
	r.C.Forward()
	r.Access = r.Link(r.H.Port("a"), r.A.Port("access"))
	r.Core = r.Link(r.A.Port("core", "10.0.0.1/24", "2001:db8:ac::a/64"), r.C.Port("core", "10.0.0.3/24", "2001:db8:ac::c/64"))
	r.Link(r.X.Port("a", "10.0.1.100/24"), r.A.Port("x", "10.0.1.1/24"))
	r.Link(r.X.Port("c", "10.0.3.100/24"), r.C.Port("x", "10.0.3.3/24"))
	r.Link(r.C.Port("d", "2001:db8:cd::c/64"), r.D.Port("c", PeerD+"/64"))
	r.ToE, r.AtE = r.C.Port("e", "2001:db8:ce::c/64"), r.E.Port("c", PeerE+"/64")
	r.Link(r.ToE, r.AtE)
	r.Link(r.C.Port("f1", "2001:db8:cf1::c/64"), r.F.Port("c1", "2001:db8:cf1::f/64"))
	r.Link(r.C.Port("f2", "2001:db8:cf2::c/64"), r.F.Port("c2", "2001:db8:cf2::f/64"))
	r.C.IP("route add "+PeerF+" nexthop via 2001:db8:cf1::f nexthop via 2001:db8:cf2::f", "route add 203.0.113.0/24 via inet6 "+PeerD)
	r.F.IP("route add " + Endpoint + " nexthop via 2001:db8:cf1::c nexthop via 2001:db8:cf2::c")
	for _, n := range []*Node{r.C, r.F} {
		n.Sysctl("ipv6/conf/all/ignore_routes_with_linkdown", 1)
	}
	r.Watch(r.D, r.E, r.F)

	const ipv6 = " address-family ipv6 unicast\n"
	r.D.FRR(BGP(2, "192.0.2.4") + Neighbor("2001:db8:cd::c", 1) + ipv6 + "  network " + Far6Prefix + "\n  neighbor 2001:db8:cd::c activate\n")
	r.E.FRR(BGP(3, "192.0.2.5") + Neighbor("2001:db8:ce::c", 1))
	r.F.FRR(BGP(3, "192.0.2.6") + Neighbor(Endpoint, 1, "ebgp-multihop 2", "update-source "+PeerF))
	r.C.FRR(BGP(1, "192.0.2.3") + Passive(PeerD, 2, "description transit D") + Passive(PeerE, 3) +
		Passive(PeerF, 3, "ebgp-multihop 2", "update-source "+Endpoint) + Passive("2001:db8:ac::a", 1) +
		ipv6 + "  neighbor " + PeerD + " activate\n  neighbor 2001:db8:ac::a activate\n  neighbor 2001:db8:ac::a next-hop-self\n")
	r.C.AwaitSessions(3)
	return r
}

// StartController starts gobgpd on X, for the agents on C and A.
func (r *Reference) StartController() {
	r.Helper()
	startController(r.X)
}

func startController(x *Node) {
	x.Helper()
	x.GoBGP(1, "192.0.2.100", GoBGPNeighbor("10.0.3.3", 1, "", "ls")+
		GoBGPNeighbor("10.0.1.1", 1, "", "ipv4-unicast", "ipv6-unicast", "ipv4-srpolicy", "ipv6-srpolicy"))
}

// StartIngress starts FRR on A, and gives A the route to C's node SID that an
// IGP would: A is the hop before C, so it pops the label.
func (r *Reference) StartIngress() {
	r.Helper()
	r.A.FRR(BGP(1, "192.0.2.1") + Neighbor("2001:db8:ac::c", 1) + " address-family ipv6 unicast\n  neighbor 2001:db8:ac::c activate\n")
	r.A.Sysctl("mpls/platform_labels", 24000)
	r.A.Shell("ip -M route add 16003 via inet6 2001:db8:ac::c dev core; ip route add 203.0.113.0/24 via 10.0.0.3 metric 20")
	r.Until("A has BGP's route", func() error {
		_, err := r.A.Try("ip", "route", "get", Far6)
		return err
	})
}

// Labelled is a probe of 200 flows from A, under these labels.
func (r *Reference) Labelled(labels ...sr.Label) Probe {
	return Probe{From: r.Core, Labels: labels, To: Far4, Flows: 200}
}

// Plain is a probe of 200 flows of plain IP from H.
func (r *Reference) Plain(to string) Probe { return Probe{From: r.Access, To: to, Flows: 200} }
