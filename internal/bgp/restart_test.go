package bgp

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/neighbor"
)

func TestTheSinkHearsTheNeighborsRestartCapability(t *testing.T) {
	for _, test := range []struct {
		name, capability, want string
		await                  bool
	}{
		{"none", "", "{false false 0s [] []}", false},
		{"no family", "40 02 0078", "{true false 2m0s [] []}", true},
		{"the R bit", "40 06 8078 0001 49 80", "{true true 2m0s [{true false}] [{true false}]}", false},
		{"the N bit is not the R bit", "40 0a 401e 0001 49 00 0002 01 80", "{true false 30s [{true false} {false true}] [{false true}]}", true},
		{"the last of two counts", "40 06 8078 0001 49 80  40 02 0001", "{true false 1s [] []}", true},
	} {
		c := start(t, &Table{}, nil)
		c.establish(openBody("0001", "005a", linkState, test.capability))
		c.event("up")
		if got := c.restart; fmt.Sprint(got) != test.want || got.AwaitEndOfRIB() != test.await {
			t.Errorf("%s: got %v, await %v; want %s, await %v", test.name, got, got.AwaitEndOfRIB(), test.want, test.await)
		}
	}
}

// await waits until the peer's status satisfies done.
func (c *controller) await(done func(neighbor.Status) bool) {
	c.Helper()
	for start := time.Now(); !done(c.peer.Status()); time.Sleep(time.Millisecond) {
		if time.Since(start) > time.Minute {
			c.Fatalf("the status is still %+v", c.peer.Status())
		}
	}
}

// dial connects to a peer that listens.
func (c *controller) dial() net.Conn {
	c.Helper()
	ls := c.peer.listeners
	ls.mu.Lock()
	address := ls.open[c.peer.config.Listen].Addr().String()
	ls.mu.Unlock()
	conn, err := net.Dial("tcp", address)
	if err != nil {
		c.Fatal(err)
	}
	c.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return conn
}

func TestOnlyANeighborThatCanRestartReplacesItsSession(t *testing.T) {
	for capability, replaces := range map[string]bool{"": false, "40 02 0078": false, "40 06 0078 4004 47 80": true} {
		c := start(t, &Table{}, func(c *neighbor.Config) { c.Listen = netip.MustParseAddrPort("127.0.0.1:0") })
		c.await(func(s neighbor.Status) bool { return s.State == "Active" })
		hello := append(frame(wire.BGP_MSG_OPEN, openBody("0001", "005a", linkState, capability)), frame(wire.BGP_MSG_KEEPALIVE, "")...)
		first := c.dial()
		c.conn = first
		c.send(hello)
		c.event("up")

		second := c.dial()
		if replaces {
			if err := c.end(); !errors.Is(err, io.EOF) {
				t.Errorf("%q: the old session ends with %v, want no NOTIFICATION", capability, err)
			}
			c.event("down")
			c.conn = second
			c.send(hello)
			c.event("up")
		} else {
			if c.conn = second; notified(c.end()) != (codes{6, 7}) {
				t.Errorf("%q: the new connection was not refused as a collision", capability)
			}
			c.conn = first
		}
		c.peer.Publish(&Table{Complete: true})
		c.expect(withdrawal(""))
	}
}

func TestAShutdownMessageStaysInViewUntilTheNextSession(t *testing.T) {
	c := start(t, &Table{}, nil)
	c.establish(openBody("0001", "005a", linkState))
	c.event("up")
	c.send(frame(wire.BGP_MSG_NOTIFICATION, "06 02 03 627965"))
	c.event("down")
	c.accept()
	c.send(frame(wire.BGP_MSG_NOTIFICATION, "06 05"))
	c.await(func(s neighbor.Status) bool {
		return strings.Contains(s.LastError, "Connection Rejected") && strings.HasSuffix(s.LastError, `Administrative Shutdown (6/2): "bye"`)
	})
	c.establish(openBody("0001", "005a", linkState))
	c.event("up")
	_ = c.conn.Close()
	c.event("down")
	c.accept()
	c.send(frame(wire.BGP_MSG_NOTIFICATION, "06 05"))
	c.await(func(s neighbor.Status) bool { return strings.HasSuffix(s.LastError, "Connection Rejected (6/5)") })
}

func TestTheSessionWithBgpdIsNotCalledAController(t *testing.T) {
	var log strings.Builder
	config := neighbor.Config{Name: "bgpd", LocalID: ip("127.0.0.1"), LocalAS: 1, RemoteAS: 1, UnicastOnly: true}
	peer := NewPeer(config, nil, &Listeners{}, Start{}, slog.New(slog.NewTextHandler(&log, nil)))
	for _, asn := range []string{"0001", "0002"} {
		_, err := negotiate(config, unhex(openBody(asn, "005a", linkState)))
		peer.recordDown(err, true)
	}
	got := log.String()
	if strings.Count(got, "coloured routes is down") != 2 || strings.Contains(got, "controller") || strings.Contains(got, "BGP-LS") {
		t.Errorf("the log is %s", got)
	}
}
