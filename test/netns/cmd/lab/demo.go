package main

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

func heading(text string) { fmt.Printf("\n== %s\n", text) }

func build(s netns.T) (net *netns.Reference, egress, ingress *netns.Agent, labels []sr.Label) {
	heading("Building the network of RFC 9087, with FRR on every router")
	fmt.Print(netns.Picture)
	net = netns.NewReference(s)
	heading("Starting gobgpd on X, and epe-agent on C and A")
	net.StartController()
	net.StartIngress()
	egress, ingress = net.C.Agent(netns.EgressConfig).Launch(), net.A.Agent(netns.IngressConfig).Launch()
	for _, exit := range []string{netns.PeerD, netns.PeerE, netns.PeerF, netns.LinkF1, netns.LinkF2, netns.SetName} {
		labels = append(labels, egress.Label(exit))
	}
	net.X.AwaitLabels(labels...)
	return net, egress, ingress, labels
}

func where(f *netns.Flight) string {
	var places []string
	for _, exit := range slices.Sorted(maps.Keys(f.Exits())) {
		node, link, _ := strings.Cut(exit, "/")
		places = append(places, fmt.Sprintf("%d at %s%s", f.Exits()[exit], node, map[string]string{"c1": " link 1", "c2": " link 2"}[link]))
	}
	return strings.Join(places, ", ")
}

func demo(s netns.T) {
	net, egress, ingress, _ := build(s)

	heading("What the controller received")
	learned, err := net.X.Learned()
	net.Must(err)
	var toE sr.Label
	for _, nlri := range slices.Sorted(maps.Keys(learned)) {
		_, link, _ := strings.Cut(strings.TrimRight(nlri, "} "), "LINK: ")
		fmt.Printf("%-90s %v\n", link, learned[nlri])
		if strings.Contains(nlri, netns.PeerE) {
			toE = learned[nlri][0]
		}
	}

	heading("200 flows from A under each label, and where they came out")
	for _, sid := range egress.Report().SIDs {
		fmt.Printf("%d  %-9s  %-18s  %s\n", sid.Label, sid.Kind, sid.Peer, where(net.Send(net.Labelled(sid.Label))))
	}

	heading("C$ epe-agent show")
	fmt.Print(egress.Show("show"))

	heading("Plain IP from H to " + netns.Far6 + " takes BGP's best exit")
	fmt.Println(where(net.Send(net.Plain(netns.Far6)).Expect("D/c")))

	heading(fmt.Sprintf("The controller sends A a policy, to C and then label %d, and colours the route", toE))
	policy := []string{"gobgp-policy", "-headend", "192.0.2.1", "-endpoint", netns.Endpoint, "-color", "100"}
	net.X.Run(append(policy, fmt.Sprintf("%d/%d", netns.NodeSID, toE))...)
	net.X.Run("gobgp", "global", "rib", "-a", "ipv6", "add", netns.Far6Prefix, "nexthop", netns.Endpoint, "color", "100")
	ingress.Await("the prefix is steered", func(r *status.Report) bool { return len(r.Policies) == 1 && r.Policies[0].Prefixes == 1 })
	fmt.Print("A$ epe-agent show policies\n", ingress.Show("show", "policies"))
	fmt.Println("\nThe same traffic:", where(net.Send(net.Plain(netns.Far6)).Expect("E/c")))

	heading("The controller withdraws the policy")
	net.X.Run(append(policy, "-withdraw")...)
	ingress.Await("the policy is gone", func(r *status.Report) bool { return len(r.Policies) == 0 })
	fmt.Println("The same traffic:", where(net.Send(net.Plain(netns.Far6)).Expect("D/c")))
}

const help = `
The network is up. "on NODE COMMAND" runs a command on a node. Try:

  on C epe-agent show
  on C epe-agent show %[1]d
  on C ip -M route
  on C vtysh -c 'show bgp summary'
  on X gobgp global rib -a ls
  on A ip route add 198.51.100.0/24 encap mpls %[1]d via 10.0.0.3
  on A ping -c 3 -W 1 198.51.100.1; on C epe-agent show    # no answer comes, but it is counted
  on E ip link set dev c down; on C epe-agent show         # the label goes on by its backup

"exit" takes it all down.
`

const profile = `PS1='lab# '
on() {
	local node=$1 command=$2; shift 2
	case $command in
	epe-agent) set -- --config "/var/tmp/lab/$node/config.toml" "$@" ;;
	vtysh) set -- --vty_socket "/var/run/frr/$node" "$@" ;;
	esac
	ip netns exec "$node" "$command" "$@"
}
`

func shell(s netns.T) {
	net, _, _, labels := build(s)
	fmt.Printf(help, labels[1])
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT)
	bash := exec.Command("bash", "--rcfile", net.C.Write("profile", profile), "-i")
	bash.Stdin, bash.Stdout, bash.Stderr = os.Stdin, os.Stdout, os.Stderr
	_ = bash.Run() // its status is that of the user's last command
}
