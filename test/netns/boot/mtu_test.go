package boot_test

import (
	"fmt"
	"io"
	stdnet "net"
	"slices"
	"testing"
	"time"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

// transferThroughASmallerExit sends TCP from A to E under E's peering SID, with
// the packaged unit running on C. Only C knows that its link to E is small.
func transferThroughASmallerExit(t *testing.T, net *netns.Reference) {
	const server4, server6, size = "203.0.113.80", "2001:db8:abcd::80", 256 << 10
	sid := func() status.SID {
		r, err := status.Client("/run/epe-agent/control.sock").Report(t.Context(), status.SIDs)
		net.Must(err)
		return r.SIDs[slices.IndexFunc(r.SIDs, func(sid status.SID) bool { return sid.Peer == netns.PeerE })]
	}
	net.C.IP("link set dev e mtu 1400")
	defer net.C.IP("link set dev e mtu 1500")
	net.Until("the SID has the exit's MTU", func() error {
		if mtu := sid().MTU; mtu != 1400 {
			return fmt.Errorf("it has %d", mtu)
		}
		return nil
	})
	net.E.IP("address add "+server4+" dev lo", "address add "+server6+" dev lo",
		"route add 10.0.0.1 via inet6 2001:db8:ce::c", "route add 2001:db8:ac::a via 2001:db8:ce::c")
	net.A.IP(fmt.Sprintf("route add %s encap mpls %d via 10.0.0.3", server4, sid().Label),
		fmt.Sprintf("route add %s encap mpls %d/%d via 2001:db8:ac::c", server6, sid().Label, sr.IPv6ExplicitNull))

	for _, server := range []string{server4, server6} {
		before, deadline := sid().Drops.TooBig, time.Now().Add(time.Minute)
		var listener stdnet.Listener
		var sender stdnet.Conn
		net.Must(net.E.Do(func() (err error) {
			listener, err = stdnet.Listen("tcp", stdnet.JoinHostPort(server, "0"))
			return err
		}))
		net.Must(net.A.Do(func() (err error) {
			sender, err = stdnet.DialTimeout("tcp", listener.Addr().String(), time.Minute)
			return err
		}))
		receiver, err := listener.Accept()
		net.Must(err)
		net.Must(receiver.SetDeadline(deadline))
		go func() {
			_, _ = sender.Write(make([]byte, size)) // the receiver judges
			_ = sender.Close()
		}()
		received, err := io.Copy(io.Discard, receiver)
		if dropped := sid().Drops.TooBig - before; received != size || dropped == 0 {
			t.Errorf("%s received %d bytes of %d (%v), and %d packets were too big", server, received, size, err, dropped)
		}
		_, _ = receiver.Close(), listener.Close()
	}
}
