package netns

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// withAdjacencies has the agent on C tell X of a PeerNode and a PeerAdj for every exit.
const withAdjacencies = ProviderEgressConfig + `
[[peer]]
match = { address = "198.51.100.2" }
label = 80001
weight = 10
adjacency-labels = { d = 80002 }
adjacency = true

[[peer]]
match = {}
adjacency = true
`

// reportedPolicies has a path with every field that the file can give, a path that
// is shut down with every type of segment, and a policy that drops.
const reportedPolicies = `
counters.enable = false

[[controller]]
address = "10.0.1.100"
export = ["policy-state"]
accept-policies = true

[[policy]]
color = 1
endpoint = "192.0.2.3"
name = "to-d"

[[policy.path]]
name = "full"
preference = 200
discriminator = 7
priority = 9
binding-sid = 24000

[[policy.path.list]]
weight = 3
segments = [16003, 80001]
id = 5
bandwidth = "8M"
metrics = [{ type = "te", value = 30, bound = 50, margin-percent = 20 }]

[policy.path.constraints]
protection = "protected-only"
algorithm = 128
topology = 2
fixed = true
exclude-any = [1]
include-any = [0, 34]
include-all = [3]
exclude-srlg = [11, 12]
bandwidth = "16M"
disjoint = { group = 77, srlg = true, link = true, fallback = true }
bidirectional = { group = 88, co-routed = true }
metrics = [{ type = "te", optimize = true, margin = 10 }, { type = "hop-count", bound = 6 }]

[[policy.path]]
preference = 50
shutdown = true

[[policy.path.list]]
segments = [
  { type = "C", node = "192.0.2.3", label = 16003, algorithm = 128 },
  { type = "D", node = "2001:db8::1", label = 104 },
  { type = "E", node = "192.0.2.5", local-id = 51, label = 105 },
  { type = "F", local = "10.6.0.1", remote = "10.6.0.2", label = 106 },
  { type = "G", local = "2001:db8::71", local-id = 71, remote = "2001:db8::72", remote-id = 72, label = 107 },
  { type = "H", local = "2001:db8::81", remote = "2001:db8::82", label = 108 },
]

[[policy.path.list]]
segments = [
  { type = "B", sid = "fc00::2" },
  { type = "I", node = "2001:db8::9", sid = "fc00::9" },
  { type = "J", local = "2001:db8::a1", local-id = 101, remote = "2001:db8::a2", remote-id = 102, sid = "fc00::a" },
  { type = "K", local = "2001:db8::b1", remote = "2001:db8::b2", sid = "fc00::b" },
]

[[policy]]
color = 2
endpoint = "2001:db8:c::c"
path = [{ segments = [19999], drop-upon-invalid = true }]
`

func TestGoBGP4WithItsDefaults(t *testing.T) {
	net := provider(t)
	net.StartController4()
	egress := net.C.Agent(withAdjacencies + `
[[set]]
name = "all"
label = 80003
members = [{ asn = 2, weight = 3 }]

[[link]]
interface = "d"
name = "to-d"
bandwidth = "8M"
te-metric = 20
admin-group = 17
srlg = [7, 9]
remote-id = 5
`).Launch()
	headend := net.A.Agent(reportedPolicies).Launch()

	step(t, "it reads our Link NLRIs")
	const toD = "LOCAL_NODE: 192.0.2.3 REMOTE_NODE: 192.0.2.4 LINK: "
	const flags = "{flags{backup local persistent value} "
	net.X.AwaitLinkState(toD+"198.51.100.1->198.51.100.2 BGP:0",
		"bgp_peer_segment{bgp_peer_node_sid"+flags+"sid=80001 weight=10} bgp_peer_set_sid"+flags+"sid=80003 weight=3}}",
		"link{admin_group=17 bandwidth=1000000 default_te_metric=20 name=to-d srlgs[7 9]}")
	net.X.AwaitLinkState(toD, ",R:5) BGP:0", "bgp_peer_segment{bgp_peer_adjacency_sid"+flags+"sid=80002 weight=10}}")
	net.X.AwaitLinkState("REMOTE_NODE: 192.0.2.5 LINK: 2001:db8:ce::c->2001:db8:ce::e BGP:0",
		fmt.Sprintf("bgp_peer_node_sid%ssid=%d}", flags, egress.Label(PeerBond)))

	step(t, "it reads every field of an active path")
	net.X.AwaitLinkState(
		"LOCAL_NODE: {ASN: 1, BGP ROUTER ID: 192.0.2.1, IPv4 ROUTER ID: 192.0.2.1",
		"ENDPOINT: 192.0.2.3 COLOR: 1 ORIGIN: 3 ORIGINATOR: 0/0.0.0.0 DISCRIMINATOR: 7 SR:0",
		"policy_name=to-d", "candidate_path_name=full",
		"binding_sid{flags{allocated from_srlb} label=24000 specified_label=24000}",
		"state{flags{active evaluated transit_eligible valid_sid_list} preference=200 priority=9}",
		"segment_lists[{bandwidth=1000000 flags{computed explicit resolved verified} identifier=5 "+
			"metrics[{bound=50 flags{bound margin value} margin=20 metric_type=2 value=30}] segments["+
			"{flags{explicit resolved sid_present verified} label=16003 segment_type=1} "+
			"{flags{explicit resolved sid_present verified} label=80001 segment_type=1}] weight=3}]",
		"constraints{affinity{exclude_any[2] include_all[8] include_any[1 4]} algorithm=128 bandwidth=2000000 "+
			"bidirectional_group{flags{co_routed} group_id=88} disjoint_group{group_id=77 request_flags{fallback link srlg}} "+
			"flags{algorithm_only fixed protected_only strict topology_only} "+
			"metrics[{flags{absolute margin optimization} margin=10 metric_type=2} {bound=6 flags{bound} metric_type=3}] mtid=2 srlgs[11 12]}")

	step(t, "it reads every type of segment, and a policy that drops")
	net.X.AwaitLinkState("DISCRIMINATOR: 50 ", "shutdown",
		"{algorithm=128 flags{algorithm_valid ", "label=16003 local_address=192.0.2.3 segment_type=3}",
		"label=104 local_address=2001:db8::1 segment_type=4}",
		"label=105 local_address=192.0.2.5 local_interface_id=51 segment_type=5}",
		"label=106 local_address=10.6.0.1 remote_address=10.6.0.2 segment_type=6}",
		"label=107 local_address=2001:db8::71 local_interface_id=71 remote_address=2001:db8::72 remote_interface_id=72 segment_type=7}",
		"label=108 local_address=2001:db8::81 remote_address=2001:db8::82 segment_type=8}",
		"segment_type=2 sid=fc00::2}",
		"local_address=2001:db8::9 segment_type=9 sid=fc00::9}",
		"local_address=2001:db8::a1 local_interface_id=101 remote_address=2001:db8::a2 remote_interface_id=102 segment_type=10 sid=fc00::a}",
		"local_address=2001:db8::b1 remote_address=2001:db8::b2 segment_type=11 sid=fc00::b}")
	net.X.AwaitLinkState("ENDPOINT: 2001:db8:c::c COLOR: 2 ", "state{flags{active drop_upon_invalid dropping evaluated} ")

	step(t, "its own policy and coloured routes carry traffic, and it reads the report of that policy")
	path := []string{"-headend", "192.0.2.1", "-endpoint", Endpoint, "-color", "3", "-distinguisher", "4"}
	net.X.AnnouncePolicy(append(path, fmt.Sprintf("%d/%d", NodeSID, egress.Label(PeerGRE)))...)
	net.X.AnnounceRoute("203.0.113.0/24", Endpoint, 3)
	net.X.AnnounceRoute(Far6Prefix, Endpoint, 3)
	headend.Await("both routes are steered", func(r *status.Report) bool {
		return slices.ContainsFunc(r.Policies, func(p status.Policy) bool { return p.Color == 3 && p.Prefixes == 2 })
	})
	net.Send(net.Plain(Far4)).Expect("F/c")
	net.Send(net.Plain(Far6)).Expect("F/c")
	net.X.AwaitLinkState(
		"ENDPOINT: 2001:db8:c::c COLOR: 3 ORIGIN: 2 ORIGINATOR: 1/192.0.2.100 DISCRIMINATOR: 4 ",
		"state{flags{active evaluated provisioned transit_eligible valid_sid_list} preference=100 priority=128}",
		fmt.Sprintf("binding_sid{flags{allocated} label=%d}", awaitPolicy(headend, 3, status.PolicyUp, 100).BindingSID))

	step(t, "it withdraws the policy, and the report goes too")
	net.X.AnnouncePolicy(append(path, "-withdraw")...)
	net.Until("the report is withdrawn", func() error {
		routes, err := net.X.LinkState()
		if all := strings.Join(routes, "\n"); strings.Contains(all, "COLOR: 3 ") {
			return fmt.Errorf("it has:\n%s", all)
		}
		return err
	})
	for _, agent := range []*Agent{egress, headend} {
		if c := agent.Report().Controllers[0]; c.Establishments != 1 || c.BadUpdates != 0 {
			t.Errorf("the session of %s has not been steady: %+v", agent.Name, c)
		}
	}
}

func TestGoBGP3KeepsAPeerNodeBesideItsPeerAdj(t *testing.T) {
	net := provider(t)
	net.StartController()
	egress := net.C.Agent(withAdjacencies).Launch()
	nodes := []sr.Label{egress.Label(PeerVLAN), egress.Label(PeerBond), egress.Label(PeerGRE)}
	adjacencies := []sr.Label{egress.Label(PeerVLAN + "%d"), egress.Label(PeerBond + "%e"), egress.Label(PeerGRE + "%f")}
	net.X.AwaitLabels(slices.Concat(nodes, adjacencies)...)

	step(t, "the withdrawal of a PeerAdj leaves the PeerNode")
	egress.Reload(strings.TrimSuffix(withAdjacencies, "adjacency = true\n"))
	net.X.AwaitLabels(append(nodes, adjacencies[0])...)
}
