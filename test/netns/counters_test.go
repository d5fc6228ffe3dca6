package netns

import (
	"errors"
	"fmt"
	stdnet "net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// leaveAsTheFirstReleaseDid pins a count, and adds a filter, as an agent did that
// had only the map of counts and took the lowest free priority.
func leaveAsTheFirstReleaseDid(n *Node, link string, priority uint16, label sr.Label, count sr.Count) {
	n.Helper()
	counts, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.PerCPUHash, KeySize: 4, ValueSize: 16, MaxEntries: 1 << 18, Flags: unix.BPF_F_NO_PREALLOC})
	n.Must(err)
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, -1), asm.Return()}})
	n.Must(err)
	n.Must(counts.Put(uint32(label), append([]sr.Count{count}, make([]sr.Count, ebpf.MustPossibleCPU()-1)...)))
	n.Must(os.MkdirAll("/sys/fs/bpf/epe-agent", 0o700))
	n.Must(n.Do(func() error {
		fd, errSocket := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		cookie, errCookie := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
		device, err := netlink.LinkByName(link)
		if err = errors.Join(errSocket, errCookie, err, unix.Close(fd)); err != nil {
			return err
		}
		return errors.Join(counts.Pin(fmt.Sprint("/sys/fs/bpf/epe-agent/counts-", cookie)), netlink.FilterAdd(&netlink.BpfFilter{
			Name: "epe-agent", Fd: program.FD(), DirectAction: true, FilterAttrs: netlink.FilterAttrs{
				LinkIndex: device.Attrs().Index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: priority, Protocol: unix.ETH_P_MPLS_UC,
			},
		}), counts.Close(), program.Close())
	}))
}

func TestCountersAreExact(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.C.Shell("tc qdisc add dev core ingress; tc filter add dev core ingress pref 1 protocol ip u32 match u32 0 0 flowid 1:1;" +
		"tc filter add dev core ingress pref 50 protocol mpls_uc u32 match u32 0 0 action ok")
	const firstLabel = 80000 // which F gets
	inherited := sr.Count{Packets: 7, Bytes: 700}
	leaveAsTheFirstReleaseDid(net.C, "core", 2, firstLabel, inherited)
	agent := net.C.Agent(EgressConfig).Launch()
	x := awaitExits(agent)
	if filters := net.C.Shell("tc filter show dev core ingress"); net.C.CountingPrograms("core") != 1 || !strings.Contains(filters, "pref 49 bpf") {
		t.Errorf("ours should be the last filter before the other one for MPLS:\n%s", filters)
	}
	net.C.Shell("ip -M route add 16003 dev lo")

	step(t, "another agent, in another namespace, has the same labels")
	net.A.FRR(BGP(1, "192.0.2.1"))
	otherConfig := fmt.Sprintf("[dataplane]\ncore-interfaces = [\"access\"]\n"+
		"[[policy]]\ncolor = 1\nendpoint = \"192.0.2.3\"\npath = [{ binding-sid = %d, segments = [3] }]\n", x.e)
	other := net.A.Agent(otherConfig).Launch()
	other.Label("color 1 to 192.0.2.3")

	step(t, "a SID is counted once: alone, under explicit null, and under a node SID")
	net.Send(net.Labelled(x.e)).Expect("E/c")
	net.Send(net.Labelled(0, x.e)).Expect("E/c")
	net.Send(net.Labelled(NodeSID, x.e)).Expect("E/c")
	net.Send(net.Labelled(x.d, x.e)).Expect("D/c " + itoa(x.e))
	for _, c := range []struct {
		agent *Agent
		peer  string
		want  sr.Count
	}{
		{agent, PeerE, sr.Count{Packets: 600, Bytes: uint64(600 * (4 + PacketSize))}},
		{agent, PeerD, sr.Count{Packets: 200, Bytes: uint64(200 * (8 + PacketSize))}},
		{agent, PeerF, inherited},
		{other, "color 1 to 192.0.2.3", sr.Count{}},
	} {
		if got := c.agent.SID(c.peer, status.Primary).Count; got == nil || *got != c.want {
			t.Errorf("the count of %s is %+v, want %+v", c.peer, got, c.want)
		}
	}
	step(t, "the filter after ours saw every packet too")
	contains(t, net.C.Shell("tc -s filter show dev core ingress pref 50"), "800 pkt")

	step(t, "without eBPF, forwarding goes on, and there are no counters instead of zeros")
	agent.Process.Stop(syscall.SIGTERM)
	agent.Rewrite(EgressConfig + "[counters]\npin-dir = \"/tmp/epe-agent\"\n")
	awaitExits(agent.Launch())
	net.Send(net.Labelled(x.e)).Expect("E/c")
	shown := agent.Show("show")
	contains(t, shown, "packets are not counted: /tmp/epe-agent is not on a BPF file system")
	decoded{shown, net.C.Run("curl", "-s", "127.0.0.1:9986/metrics")}.lacks(t, "PACKETS", "epe_sid_packets_total")

	step(t, "a restart and another pin-dir leave one program on each link, and switching the counters off leaves none")
	for _, c := range []struct {
		config   string
		programs int
	}{
		{otherConfig, 2}, {"counters.pin-dir = \"/sys/fs/bpf/elsewhere\"\n" + otherConfig, 2},
		{IngressConfig, 0}, {otherConfig, 2}, {IngressConfig, 0},
	} {
		other.Process.Stop(syscall.SIGTERM)
		other.Rewrite(c.config)
		if other.Launch(); c.programs > 0 {
			other.Label("color 1 to 192.0.2.3")
		}
		if got := net.A.CountingPrograms("access", "lo"); got != c.programs {
			t.Errorf("there are %d programs, want %d, with\n%s", got, c.programs, c.config)
		}
	}
}

func TestCountersTakePacketsOfEveryShape(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.A.IP("link add tunnel up type gre local 10.0.0.1 remote 10.0.0.3", "link set dev core mtu 9000")
	net.C.IP("link add tunnel up type gre local 10.0.0.3", "link set dev core mtu 9000")
	agent := net.C.Agent(strings.Replace(EgressConfig, `["core"]`, `["core", "tunnel"]`, 1)).Launch()
	x := awaitExits(agent)
	counted := func(peer string, want sr.Count) {
		t.Helper()
		net.Until(peer+" has its count", func() error {
			if got := *agent.SID(peer, status.Primary).Count; got != want {
				return fmt.Errorf("it is %+v, want %+v", got, want)
			}
			return nil
		})
	}
	send := func(domain, kind int, data []byte, prepare func(fd int) (unix.Sockaddr, error)) {
		net.Must(net.A.Do(func() error {
			fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC, 0)
			if err != nil {
				return err
			}
			t.Cleanup(func() { _ = unix.Close(fd) })
			to, err := prepare(fd)
			if err != nil {
				return err
			}
			return unix.Sendto(fd, data, 0, to)
		}))
	}

	step(t, "a multipoint GRE tunnel keeps its outer headers, and they are not counted")
	tunnelled := net.Labelled(x.f1)
	tunnelled.From = net.A.Port("tunnel")
	net.Send(tunnelled).Expect("F/c1")
	counted(LinkF1, sr.Count{Packets: 200, Bytes: uint64(200 * (4 + PacketSize))})

	step(t, "a frame larger than a page has its label outside the buffer's head, as some drivers leave every frame")
	_, packet := net.Labelled(x.d).packet(0, 0)
	const experimental, vlan = 0x88b5, 7
	// The first two are not counted: one is of another protocol, and one is for a VLAN.
	for _, types := range [][]uint16{{experimental}, {unix.ETH_P_8021Q, vlan, unix.ETH_P_MPLS_UC}, {unix.ETH_P_MPLS_UC}} {
		frame := slices.Concat(net.Core.far, make([]byte, 6))
		for _, word := range types {
			frame = be.AppendUint16(frame, word)
		}
		send(unix.AF_PACKET, unix.SOCK_RAW, slices.Concat(frame, packet[:4], make([]byte, 8000)), func(int) (unix.Sockaddr, error) {
			link, err := stdnet.InterfaceByName("core")
			if err != nil {
				return nil, err
			}
			return &unix.SockaddrLinklayer{Ifindex: link.Index}, nil
		})
	}
	counted(PeerD, sr.Count{Packets: 1, Bytes: 8004})

	step(t, "ten packets that a virtual link hands over as one count as ten, with one set of headers")
	net.A.Shell(fmt.Sprintf("ping -c 1 10.0.0.3; ip route add 198.51.100.1 encap mpls %d via 10.0.0.3", x.e))
	send(unix.AF_INET, unix.SOCK_DGRAM, make([]byte, 1000), func(fd int) (unix.Sockaddr, error) {
		return &unix.SockaddrInet4{Addr: [4]byte{198, 51, 100, 1}, Port: 9}, unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 100)
	})
	counted(PeerE, sr.Count{Packets: 10, Bytes: 4 + 20 + 8 + 1000})
}
