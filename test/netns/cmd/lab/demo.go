package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"

	"epe-agent/internal/frr"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

// A network is the reference network, with an agent on each of its two routers.
type network struct {
	*netns.Reference
	egress, headend *netns.Agent
}

// step starts a part of the story, and says what it is about.
func step(title, explanation string) { fmt.Printf("\n== %s\n\n%s\n\n", title, explanation) }

// show runs one of an agent's commands, as if at its router's prompt.
func show(agent *netns.Agent, args ...string) {
	fmt.Printf("%s# epe-agent %s\n%s\n", agent.Name, strings.Join(args, " "), agent.Show(args...))
}

// where says at which peers some packets arrived.
func where(f *netns.Flight) string {
	var places []string
	for _, exit := range slices.Sorted(maps.Keys(f.Exits())) {
		node, link, _ := strings.Cut(exit, "/")
		places = append(places, fmt.Sprintf("%d at %s%s", f.Exits()[exit], node, map[string]string{"c1": " link 1", "c2": " link 2"}[link]))
	}
	return strings.Join(places, ", ")
}

func build(s netns.T) network {
	step("The network", "This is the network of RFC 9087, made of namespaces, with FRR on every router.\n"+
		"epe-agent runs on A and on C, and the controller X runs GoBGP.\n"+strings.TrimRight(netns.Picture, "\n"))
	net := network{Reference: netns.NewReference(s)}
	net.StartController()
	net.StartIngress()
	net.egress, net.headend = net.C.Agent(netns.EgressConfig).Launch(), net.A.Agent(netns.IngressConfig).Launch()
	var labels []sr.Label
	for _, exit := range []string{netns.PeerD, netns.PeerE, netns.PeerF, netns.LinkF1, netns.LinkF2, netns.SetName} {
		labels = append(labels, net.egress.Label(exit))
	}
	net.X.AwaitLabels(labels...)
	return net
}

func demo(s netns.T) {
	net := build(s)
	net.labels()
	net.steerByController()
	net.steerByColour()
}

func (net network) labels() {
	step("Each exit has a label", "C's agent has found FRR's eBGP sessions. It has given a label to each peer, to each\n"+
		"link of the multihop peer F, and to the set of all peers in AS 3.")
	show(net.egress, "show")
	fmt.Print("It has sent the labels to the controller, in BGP-LS.\n\n")
	show(net.egress, "show", "controllers")

	step("A label chooses the exit", "A sends 200 flows under each label. This is where they arrive.")
	for _, sid := range net.egress.Report().SIDs {
		fmt.Printf("%d  %-9s  %-18s  %s\n", sid.Label, sid.Kind, sid.Peer, where(net.Send(net.Labelled(sid.Label))))
	}
}

// expectPlainTraffic sends the host's traffic, which has no label, and says where it left the network.
func (net network) expectPlainTraffic(exit string) {
	fmt.Printf("200 flows from H to %s: %s\n", netns.Far6, where(net.Send(net.Plain(netns.Far6)).Expect(exit)))
}

func (net network) awaitSteered(prefixes int) {
	net.headend.Await("the prefix is steered as it should be", func(r *status.Report) bool {
		steered := 0
		for _, p := range r.Policies {
			steered += p.Prefixes
		}
		return steered == prefixes
	})
}

func (net network) steerByController() {
	step("Without a policy, BGP chooses", "BGP's best path to "+netns.Far6Prefix+" is through D.")
	net.expectPlainTraffic("D/c")

	toE := net.egress.Label(netns.PeerE)
	step("A controller chooses another exit", fmt.Sprintf("X sends A an SR Policy with colour 100: first to C (label %d), then out to E\n"+
		"(label %d). It also sends a route to the prefix with that colour.", netns.NodeSID, toE))
	net.X.AnnouncePolicy("-headend", "192.0.2.1", "-endpoint", netns.Endpoint, "-color", "100", fmt.Sprintf("%d/%d", netns.NodeSID, toE))
	net.X.AnnounceRoute(netns.Far6Prefix, netns.Endpoint, 100)
	net.awaitSteered(1)
	show(net.headend, "show", "policies")
	net.expectPlainTraffic("E/c")

	step("The controller stops", "Its policy goes with it, and BGP's best path is used again.")
	net.X.Daemon("gobgpd").Stop(syscall.SIGTERM)
	net.awaitSteered(0)
	net.expectPlainTraffic("D/c")
}

// policyInTheFile is the headend's configuration for the last step. Its endpoint
// is the next hop of the routes that C sends to A.
const policyInTheFile = `[headend]
frr-routes = true

[[policy]]
color = 200
endpoint = "2001:db8:ac::c"
path = [{ segments = [%d, %d] }]
`

var colourAtTheEgress = []string{
	"route-map TO-A permit 10",
	" set extcommunity color 00:200",
	"router bgp 1",
	" address-family ipv6 unicast",
	"  neighbor 2001:db8:ac::a route-map TO-A out",
}

func (net network) steerByColour() {
	config := fmt.Sprintf(policyInTheFile, netns.NodeSID, net.egress.Label(netns.LinkF2))
	step("No controller is needed", "A gets a policy in its file, which leads out of C's second link to F. It also takes\n"+
		"the coloured routes of its own FRR, once that has the lines that \"epe-agent check\" prints.")
	fmt.Println(indent(config))
	lines, err := frr.MissingForColouredRoutes(context.Background(), net.A.VtyDir())
	net.Must(err)
	net.A.Vtysh(append([]string{"configure terminal"}, lines...)...)
	net.headend.Reload("counters.enable = false\n" + config)

	if strings.Contains(net.C.Vtysh("show version"), "FRRouting 8.") {
		fmt.Println("FRR 8 cannot give a route a colour. To see the rest, run: make demo FRR=10.3")
		return
	}
	fmt.Printf("C's FRR colours the routes that it sends to A:\n\n%s\n", indent(strings.Join(colourAtTheEgress, "\n")+"\n"))
	net.C.Vtysh(append([]string{"configure terminal"}, colourAtTheEgress...)...)
	net.awaitSteered(1)
	show(net.headend, "show", "route", netns.Far6)
	net.expectPlainTraffic("F/c2")
}

func indent(text string) (indented string) {
	for line := range strings.Lines(text) {
		indented += strings.TrimRight("    "+line, " \n") + "\n"
	}
	return indented
}
