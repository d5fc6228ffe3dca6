package netns

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

const (
	reflecting = "\n[sbfd]\nreflect = true\n"
	// reflectorWithoutFRR is for a node with the router ID of A and a link named core.
	reflectorWithoutFRR = "node = { asn = 1, router-id = \"192.0.2.1\" }\ndataplane.core-interfaces = [\"core\"]\ncounters.enable = false\n[frr]\nenable = false" + reflecting
	// The timers are slow, as an emulated machine can stall.
	probeTimers = "interval = \"400ms\"\nmultiplier = 4\nhold-down = \"1s\"\nrestart-hold = \"2m\"\n"
	// viaP2 leads from A to C through P2, whatever IS-IS prefers.
	viaP2 = "16052, 40003"
)

// probesOf returns the probes of a policy's lists, the best path's first.
func probesOf(r *status.Report, color sr.Color) (probes []status.Probe) {
	for _, p := range r.Policies {
		for _, path := range p.Paths {
			for _, list := range path.Lists {
				if p.Color == color && list.Probe != nil {
					probes = append(probes, *list.Probe)
				}
			}
		}
	}
	return probes
}

func awaitProbes(agent *Agent, color sr.Color, states ...string) []status.Probe {
	agent.Helper()
	return probesOf(agent.Await(fmt.Sprintf("the probes of colour %d are %s", color, states), func(r *status.Report) bool {
		return slices.EqualFunc(probesOf(r, color), states, func(p status.Probe, state string) bool { return p.State == state })
	}), color)
}

// twoPaths is a policy of colour 1 that prefers one exit through P1 to another
// through P2. Its binding SID is 24001.
func twoPaths(first, second sr.Label) string {
	return fmt.Sprintf(`
[[policy]]
color = 1
endpoint = "192.0.2.3"
path = [
  { preference = 200, segments = [16003, %d], binding-sid = 24001, drop-upon-invalid = true },
  { preference = 100, segments = [%s, %d], binding-sid = 24001 },
]
[[steer]]
prefixes = ["%s"]
color = 1
endpoint = "192.0.2.3"
`, first, viaP2, second, Far4)
}

func TestProbesMoveTrafficOffADeadPath(t *testing.T) {
	net := provider(t)
	net.StartController4()
	egress := net.C.Agent(ProviderEgressConfig).Launch()
	gre, bond, vlan := egress.Label(PeerGRE), egress.Label(PeerBond), egress.Label(PeerVLAN)
	const base = "counters.enable = false\n[[controller]]\naddress = \"10.0.1.100\"\nexport = [\"policy-state\"]\n"
	const rule = "[[sbfd.probe]]\nexit = true\n" + probeTimers
	headend := net.A.Agent(base + rule + twoPaths(gre, bond)).Launch()
	onFirstPath := func() {
		t.Helper()
		awaitProbes(headend, 1, "up", "up")
		awaitPolicy(headend, 1, status.PolicyUp, 200)
		net.Send(net.Plain(Far4)).Expect("F/c")
	}
	onSecondPath := func() {
		t.Helper()
		if probes := awaitProbes(headend, 1, "down", "up"); probes[1].Failures != 0 {
			t.Fatalf("the second path has failed too: %+v", probes[1])
		}
		awaitPolicy(headend, 1, status.PolicyUp, 100)
		net.Send(net.Plain(Far4)).Expect("E/c")
	}

	step(t, "no list is used while the far end does not reflect, and a warning says what to switch on")
	awaitProbes(headend, 1, "unanswered", "unanswered")
	headend.AwaitProblem("on that router, set reflect = true under [sbfd]")
	egress.Reload(ProviderEgressConfig + reflecting)
	onFirstPath()
	contains(t, headend.Show("show", "policies"), "S-BFD up, round trip ")

	step(t, "the far exit's link fails, and comes back")
	net.C.IP("link set dev f down")
	onSecondPath()
	contains(t, headend.Show("show", "policies"), "invalid: its segment list has stopped getting S-BFD replies", "S-BFD down, 1 failure")
	net.X.AwaitLinkState("COLOR: 1 ", "flags{computed explicit removed_by_fault resolved verified}")
	net.C.IP("link set dev f up")
	onFirstPath()

	step(t, "the exit is drained, and taken back into service: no packet is lost")
	stream := net.Stream(net.Plain(Far4))
	egress.Reload(ProviderEgressConfig + reflecting + "[[peer]]\nmatch = { asn = 4 }\ndrain = true\n")
	onSecondPath()
	egress.Reload(ProviderEgressConfig + reflecting)
	onFirstPath()
	stream().Expect("E/c", "F/c")

	step(t, "P1 drops labelled packets in both directions, with its links and IS-IS up")
	for _, on := range []int{0, 1} {
		net.P1.Sysctl("mpls/conf/a/input", on)
		net.P1.Sysctl("mpls/conf/c/input", on)
		[]func(){onSecondPath, onFirstPath}[on]()
	}

	step(t, "the egress agent is away for longer than the detection time, and then the headend restarts: nothing moves")
	stream = net.Stream(net.Plain(Far4))
	egress.Process.Stop(syscall.SIGTERM)
	sent := awaitProbes(headend, 1, "restarting", "restarting")[0].Sent
	headend.Await("more probes are lost than the multiplier", func(r *status.Report) bool { return probesOf(r, 1)[0].Sent > sent+4 })
	egress.Launch()
	onFirstPath()
	headend.Process.Stop(syscall.SIGTERM)
	egress.Process.Signal(syscall.SIGSTOP) // so that the first replies are late
	headend.Launch()
	awaitProbes(headend, 1, "pending", "pending")
	egress.Process.Signal(syscall.SIGCONT)
	onFirstPath()
	stream().Expect("F/c")

	step(t, "probes are switched off and on, and then both lists are replaced: no packet is lost")
	stream = net.Stream(net.Plain(Far4))
	headend.Reload(base + twoPaths(gre, bond))
	headend.Reload(base + rule + twoPaths(gre, bond))
	onFirstPath()
	headend.Reload(base + rule + twoPaths(bond, vlan))
	awaitProbes(headend, 1, "up", "up")
	stream().Expect("E/c", "F/c")

	step(t, "a crash of the egress agent looks like a failure, and the policy drops as it was told to")
	egress.Process.Stop(syscall.SIGKILL)
	awaitProbes(headend, 1, "down", "down")
	awaitPolicy(headend, 1, status.PolicyDropping, 200)
	headend.AwaitProblem("no longer gets S-BFD replies from 192.0.2.3")
}

func TestProbesOnTheWire(t *testing.T) {
	net := provider(t)
	net.C.IP("route add ::/0 via 2001:db8:cd::d")
	t.Cleanup(func() { net.C.IP("route del ::/0") })
	atP1, atD := net.P1.CaptureFrames("a"), net.D.Capture()
	egress := net.C.Agent(ProviderEgressConfig + reflecting).Launch()
	exit := egress.Label(PeerGRE)

	step(t, "probes of both families are answered under every kind of node SID, for an exit and for the router")
	config := "counters.enable = false\n[[sbfd.probe]]\ncolor = 20\n" + probeTimers + "[[sbfd.probe]]\nexit = true\n" + probeTimers
	add := func(color int, endpoint, segments string) {
		config += fmt.Sprintf("[[policy]]\ncolor = %d\nendpoint = %q\npath = [{ segments = [%s] }]\n", color, endpoint, segments)
	}
	for i, nodeSID := range []sr.Label{NodeSID, NodeSID6, ExplicitNullSID, ExplicitNullSID6, NoPHPSID, NoPHPSID6} {
		add(1+i, "192.0.2.3", fmt.Sprintf("%d, %d", nodeSID, exit))
		add(7+i, Endpoint, fmt.Sprintf("%d, %d, 2", nodeSID, exit))
	}
	add(13, "0.0.0.0", fmt.Sprintf("%d, %d", NodeSID, exit))
	add(20, "192.0.2.3", itoa(NodeSID))
	add(21, "192.0.2.99", fmt.Sprintf("%d, %d", NodeSID, exit))
	headend := net.A.Agent(config).Launch()
	for color := range sr.Color(13) {
		awaitProbes(headend, color+1, "up")
	}
	awaitProbes(headend, 20, "up")

	step(t, "a reply from another router than the endpoint does not count")
	headend.AwaitProblem(`gets its S-BFD replies from 192.0.2.3, and not from 192.0.2.99; if that is the same router, set reply-from = "192.0.2.3"`)

	step(t, "tshark reads the probes and the replies as RFC 7881 has them")
	const fields = "mpls.label mpls.ttl ip.src ip.dst ip.ttl ipv6.src ipv6.dst ipv6.hlim ip.checksum.status udp.checksum.status " +
		"bfd.version bfd.sta bfd.flags.d bfd.detect_time_multiplier bfd.desired_min_tx_interval bfd.required_min_rx_interval " +
		"udp.srcport bfd.my_discriminator udp.dstport bfd.your_discriminator _ws.malformed"
	headend.Await("a probe has been sent while up", func(r *status.Report) bool { return probesOf(r, 7)[0].Received > 2 && probesOf(r, 20)[0].Received > 2 })
	seen := net.P1.Shell("tshark -n -r " + atP1() + " -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -d udp.port==7784,bfd -Y 'bfd && !icmp && !icmpv6' -T fields -E separator=, -e " +
		strings.ReplaceAll(fields, " ", " -e ") + " | sort -u")
	seen = strings.NewReplacer("True", "1", "False", "0").Replace(seen) // tshark 4.0 prints a flag as a number, and 4.4 as a word
	const anyPort, anyDiscriminator = `\d{5}`, `0x[0-9a-f]{8}`
	for _, line := range []string{
		fmt.Sprintf("30003,254,192.0.2.1,127.0.0.1,1,,,,1,1,1,0x03,1,4,400000,0,%s,%s,7784,0x%08x,", anyPort, anyDiscriminator, exit),
		fmt.Sprintf("30003,254,192.0.2.1,127.0.0.1,1,,,,1,1,1,0x03,1,4,400000,0,%s,%s,7784,0xc0000203,", anyPort, anyDiscriminator),
		fmt.Sprintf("30003,254,,,,2001:db8:a::a,::ffff:127.0.0.1,1,,1,1,0x03,1,4,400000,0,%s,%s,7784,0x%08x,", anyPort, anyDiscriminator, exit),
		fmt.Sprintf(",,192.0.2.3,192.0.2.1,254,,,,1,1,1,0x03,0,4,400000,10000,7784,0x%08x,%s,%s,", exit, anyPort, anyDiscriminator),
		fmt.Sprintf(",,,,,%s,2001:db8:a::a,254,,1,1,0x03,0,4,400000,10000,7784,0x%08x,%s,%s,", Endpoint, exit, anyPort, anyDiscriminator),
	} {
		if !regexp.MustCompile("(?m)^" + line + "$").MatchString(seen) {
			t.Errorf("no packet is like %s among:\n%s", line, seen)
		}
	}

	step(t, "no probe goes on to a peer, though C has a default route to one, and route_localnet stays off")
	noProbeAtD := func() {
		t.Helper()
		if data, err := os.ReadFile(atD()); err != nil || bytes.Contains(data, []byte{0xff, 0xff, 127, 0, 0, 1}) {
			t.Errorf("a probe reached D, or the capture is unreadable: %v", err)
		}
	}
	noProbeAtD()
	decoded{net.C.Shell("grep . /proc/sys/net/ipv4/conf/*/route_localnet")}.lacks(t, ":1")

	step(t, "a probe is answered from a core interface, and not from any other")
	fromPeer, fromCore := net.D.askReflector("198.51.100.1"), net.P1.askReflector("10.3.1.3")
	net.Until("P1 has a reply", fromCore)
	if err := fromPeer(); !errors.Is(err, syscall.EAGAIN) {
		t.Errorf("D's socket says %v, want nothing to read", err)
	}

	step(t, "no probe goes on to a peer while the agent is stopped, either")
	egress.Process.Stop(syscall.SIGTERM)
	sent := awaitProbes(headend, 7, "restarting")[0].Sent
	headend.Await("more probes are sent", func(r *status.Report) bool { return probesOf(r, 7)[0].Sent > sent+1 })
	noProbeAtD()
	egress.Launch()

	step(t, "the reflector's limit holds, and it says so")
	egress.Reload(ProviderEgressConfig + reflecting + "max-rate = 1\n")
	egress.AwaitProblem("more arrive than sbfd.max-rate allows")
}

// askReflector routes a probe for C's router ID to an address. The function that
// it returns fails until there is a reply.
func (n *Node) askReflector(address string) func() error {
	n.Helper()
	var fd int
	n.Must(n.Do(func() (err error) {
		fd, err = syscall.Socket(syscall.AF_INET, syscall.SOCK_DGRAM|syscall.SOCK_NONBLOCK|syscall.SOCK_CLOEXEC, 0)
		return err
	}))
	n.Cleanup(func() { _ = syscall.Close(fd) })
	probe := []byte{0x20, 0x42, 3, 24, 0, 0, 0, 1, 192, 0, 2, 3, 0, 0x0f, 0x42, 0x40, 23: 0}
	n.Must(syscall.Sendto(fd, probe, 0, &syscall.SockaddrInet4{Addr: netip.MustParseAddr(address).As4(), Port: 7784}))
	return func() error {
		_, err := syscall.Read(fd, make([]byte, 64))
		return err
	}
}

// FRR has S-BFD from version 10.3, over IPv6 alone and without labels.
func TestProbesAgainstFRR(t *testing.T) {
	t.Parallel()
	lab := New(t)
	ours, theirs := lab.Node("A", "2001:db8:a::a/128"), lab.Node("C")
	lab.Link(ours.Port("core", "2001:db8:ac::a/64"), theirs.Port("core", "2001:db8:ac::c/64"))
	theirs.IP("route add 2001:db8:a::a via 2001:db8:ac::a", "route add local ::ffff:127.0.0.0/104 dev lo")
	ours.Sysctl("mpls/platform_labels", 24000)
	ours.Shell("ip -M route add 16003 via inet6 2001:db8:ac::c dev core")
	agent := ours.Agent(reflectorWithoutFRR + `
[[policy]]
color = 1
endpoint = "2001:db8:ac::c"
path = [{ segments = [16003] }]
[[sbfd.probe]]
discriminator = 456
` + probeTimers).Launch()
	awaitProbes(agent, 1, "unanswered")

	step(t, "bfdd starts beside our reflector, though from version 10.3 it takes the reflector's port")
	for _, n := range []*Node{ours, theirs} {
		n.startZebra()
		n.startFRR("bfdd", "/dev/null")
		n.Until("bfdd answers on "+n.Name, func() error {
			_, err := n.Try("vtysh", "--vty_socket", n.VtyDir(), "-d", "bfdd", "-c", "show bfd peers")
			return err
		})
	}
	const reflector = "sbfd reflector source-address 2001:db8:ac::c discriminator 456"
	if strings.Contains(theirs.VtyshIn("bfdd", "show version"), "FRRouting 8.") {
		out, _ := theirs.Try("vtysh", "--vty_socket", theirs.VtyDir(), "-d", "bfdd", "-c", "configure", "-c", "bfd", "-c", reflector)
		contains(t, out, "Unknown command")
		return
	}

	step(t, "FRR's reflector answers our initiator")
	theirs.VtyshIn("bfdd", "configure", "bfd", reflector)
	if probe := awaitProbes(agent, 1, "up")[0]; probe.RoundTrip == 0 {
		t.Errorf("the round trip is not measured: %+v", probe)
	}

	step(t, "our reflector answers FRR's initiator")
	theirs.VtyshIn("bfdd", "configure", "bfd", "peer 2001:db8:a::a bfd-mode sbfd-init bfd-name agent multihop local-address 2001:db8:ac::c remote-discr 3221225985")
	lab.Until("FRR's session is up", func() error {
		if out := theirs.VtyshIn("bfdd", "show bfd peers"); !strings.Contains(out, "Status: up") {
			return errors.New(out)
		}
		return nil
	})
}
