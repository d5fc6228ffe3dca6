package netns

import (
	"fmt"
	"net"
	"syscall"
	"testing"
	"time"

	"epe-agent/internal/status"
)

func TestControllersOfEveryKind(t *testing.T) {
	t.Parallel()
	r := NewReference(t)
	y, z := r.Node("Y"), r.Node("Z")
	r.Link(y.Port("c", "2001:db8:99::100/64"), r.C.Port("y", "2001:db8:99::3/64"))
	r.Link(z.Port("c", "10.0.4.100/24"), r.C.Port("z", "10.0.4.3/24"))
	r.C.Write("key", "s3cret-key\r\n")
	agent := r.C.Agent(EgressConfig + `
[[controller]]
address = "2001:db8:99::100"
asn = 64999
password-file = "key"
ttl-security = true
export = ["peer-node"]

[[controller]]
address = "10.0.4.100"
listen = "10.0.4.3:1790"
password-file = "key"
peers = [{ asn = 2 }]
`).Launch()
	x := awaitExits(agent)

	step(t, "the passive session refuses a connection that is not signed")
	before := tcpCounter(r.C, "TcpExtTCPMD5NotFound")
	if err := z.Do(func() error {
		_, err := net.DialTimeout("tcp", "10.0.4.3:1790", 300*time.Millisecond)
		return err
	}); err == nil {
		t.Fatal("it was accepted")
	}
	r.Until("the kernel has dropped the SYN for want of a signature", func() error {
		if tcpCounter(r.C, "TcpExtTCPMD5NotFound") == before {
			return fmt.Errorf("its count is still %s", before)
		}
		return nil
	})

	step(t, "each controller is told its part: iBGP over IPv4, eBGP over IPv6 with MD5 and GTSM, and one that dials us")
	r.StartController()
	const signed = `auth-password = "s3cret-key"`
	y.GoBGP(64999, "192.0.2.101", GoBGPNeighbor("2001:db8:99::3", 1, signed+"\n[neighbors.ttl-security.config]\nenabled = true\nttl-min = 255", "ls"))
	z.GoBGP(1, "192.0.2.102", `[[neighbors]]
config = { neighbor-address = "10.0.4.3", peer-as = 1, `+signed+` }
transport.config = { remote-port = 1790 }
timers.config = { connect-retry = 1 }
afi-safis = [{ config = { afi-safi-name = "ls" } }]
`)
	r.X.AwaitLabels(x.all()...)
	y.AwaitLabels(x.d, x.e, x.f)
	z.AwaitLabels(x.d)
	contains(t, agent.Show("show", itoa(x.d)), "told 10.0.3.100, 2001:db8:99::100, 10.0.4.100")
	contains(t, agent.Show("show", PeerE), "Label "+itoa(x.set), "told 10.0.3.100, 2001:db8:99::100 ", "backup 1 2001:db8:cf1::f dev f1")

	step(t, "the password is in no output")
	_, _ = agent.Command("reload")
	check, _ := agent.Command("check")
	decoded{agent.Process.Log(), check, agent.Show("show", "controllers", "--json"), r.C.Run("curl", "-s", "127.0.0.1:9986/metrics")}.lacks(t, "s3cret")

	step(t, "GTSM refuses a controller whose packets have lost a hop")
	y.Sysctl("ipv6/conf/c/hop_limit", 254)
	y.Daemon("gobgpd").Stop(syscall.SIGKILL)
	before = tcpCounter(r.C, "TcpExtTCPMinTTLDrop")
	y.GoBGP(64999, "192.0.2.101", GoBGPNeighbor("2001:db8:99::3", 1, signed+"\n[neighbors.ebgp-multihop.config]\nenabled = true\nmultihop-ttl = 254", "ls"))
	r.Until("the kernel drops them", func() error {
		if tcpCounter(r.C, "TcpExtTCPMinTTLDrop") == before {
			return fmt.Errorf("its count is still %s", before)
		}
		return nil
	})
	if c := agent.Report().Controllers; c[1].State == "Established" || c[0].Establishments != 1 {
		t.Fatalf("the controllers are %+v", c)
	}

	step(t, "a controller that resets the session gets everything again")
	r.X.Run("gobgp", "neighbor", "10.0.3.3", "reset")
	agent.Await("it is back", func(r *status.Report) bool { return r.Controllers[0].Establishments == 2 })
	r.X.AwaitLabels(x.all()...)
}

func tcpCounter(n *Node, name string) string {
	n.Helper()
	return n.Shell("nstat -asz " + name + " | tail -1")
}
