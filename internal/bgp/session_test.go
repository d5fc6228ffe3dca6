package bgp

import (
	"bytes"
	"context"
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

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/bgp/message/messagetest"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/rib"
)

var (
	ip, unhex, sized = netip.MustParseAddr, messagetest.Bytes, messagetest.TLV
	update, announce = messagetest.Update, messagetest.Announce
	reach, segments  = messagetest.Reach, messagetest.Segments

	marker          = bytes.Repeat([]byte{0xff}, 16)
	linkStateFamily = unhex("4004 47")
)

const basics, label = messagetest.Mandatory, messagetest.Label

// codes are a NOTIFICATION's code and subcode.
type codes struct{ code, subcode uint8 }

// notified returns the codes of the NOTIFICATION that err stands for, or zeros.
func notified(err error) codes {
	var n message.Notification
	errors.As(err, &n)
	return codes{n.Code, n.Subcode}
}

// A controller is the far end of a session, worked by a test.
type controller struct {
	*testing.T
	peer     *Peer
	listener net.Listener
	conn     net.Conn
	stop     context.CancelCauseFunc
	events   chan string
	restart  rib.Restart // as the last "up" event gave it
}

func (c *controller) Up(_ string, restart rib.Restart) {
	c.restart = restart
	c.events <- fmt.Sprint("up ", restart.Preserved)
}
func (c *controller) Update(_ string, u rib.Update) {
	for _, p := range u.Paths {
		c.events <- "path " + p.Malformed
	}
	for _, prefix := range u.WithdrawnRoutes {
		c.events <- "gone " + prefix.String()
	}
}
func (c *controller) EndOfRIB(string, rib.Family)    {}
func (c *controller) Disable(_ string, f rib.Family) { c.events <- fmt.Sprint("disable ", f) }
func (c *controller) Down(_ string, keep []rib.Family, restart time.Duration) {
	c.events <- fmt.Sprint("down ", keep, restart)
}

// listen returns a controller, and the settings with which to dial it.
func listen(t *testing.T) (*controller, neighbor.Config) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	c := &controller{T: t, listener: listener, events: make(chan string, 100)}
	config := neighbor.Config{
		Remote: netip.MustParseAddrPort(listener.Addr().String()), LocalID: ip("192.0.2.1"), LocalAS: 1, RemoteAS: 1,
		HoldTime: 90 * time.Second, RestartTime: 30 * time.Second, AcceptPolicies: true,
	}
	t.Cleanup(func() { _ = listener.Close() })
	return c, config
}

func start(t *testing.T, table *Table, change func(*neighbor.Config)) *controller {
	c, config := listen(t)
	if change != nil {
		change(&config)
	}
	c.peer = NewPeer(config, c, &Listeners{}, Start{Restarted: true, Preserved: true}, slog.New(slog.DiscardHandler))
	c.peer.Publish(table)
	ctx, stop := context.WithCancelCause(t.Context())
	c.stop = stop
	go c.peer.Run(ctx)
	return c
}

func frame(kind uint8, body string) []byte {
	return unhex(fmt.Sprintf("%x %04x %02x %s", marker, message.HeaderSize+len(unhex(body)), kind, body))
}

func (c *controller) send(data []byte) {
	if _, err := c.conn.Write(data); err != nil {
		c.Fatal(err)
	}
}

func (c *controller) read() (kind uint8, body []byte, err error) {
	return message.Read(c.conn, new([message.MaxSize]byte))
}

const (
	linkState = "01 04 4004 00 47 "
	policies  = "01 04 0001 00 49  40 06 0078 0001 49 80 " // and graceful restart for them
)

func openBody(asn, hold string, capabilities ...string) string {
	return sized("04"+asn+hold+"c0000264", 1, sized("02", 1, capabilities...))
}

// accept takes the agent's next connection, and returns its OPEN.
func (c *controller) accept() []byte {
	var err error
	if c.conn, err = c.listener.Accept(); err != nil {
		c.Fatal(err)
	}
	conn := c.conn
	c.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	_, open, err := c.read()
	if err != nil {
		c.Fatal(err)
	}
	return open
}

func (c *controller) establish(open string) []byte {
	theirs := c.accept()
	c.send(append(frame(wire.BGP_MSG_OPEN, open), frame(wire.BGP_MSG_KEEPALIVE, "")...))
	return theirs
}

// next returns the next BGP-LS UPDATE, in hex.
func (c *controller) next() string {
	c.Helper()
	for {
		kind, body, err := c.read()
		if err != nil {
			c.Fatal(err)
		}
		if kind == wire.BGP_MSG_UPDATE && bytes.Contains(body, linkStateFamily) {
			return fmt.Sprintf("%x", body)
		}
	}
}

func (c *controller) expect(want string) {
	c.Helper()
	if got := c.next(); got != fmt.Sprintf("%x", unhex(want)) {
		c.Fatalf("the UPDATE is\n%s, want\n%x", got, unhex(want))
	}
}

// end reads to the end of the connection, and returns why it ended.
func (c *controller) end() error {
	for {
		if _, _, err := c.read(); err != nil {
			return err
		}
	}
}

func (c *controller) event(want string) {
	c.Helper()
	if got := <-c.events; !strings.HasPrefix(got, want) {
		c.Fatalf("the sink got %q, want %q", got, want)
	}
}

func withdrawal(nlris string) string { return update(sized("90 0f", 2, "4004 47", nlris)) }

func announcement(nlri, path, attribute string) string {
	return update(sized("90 0e", 2, "4004 47 04 7f000001 00", nlri), "40 01 01 00", path, sized("90 1d", 2, attribute))
}

func TestOnlyDifferencesAreSent(t *testing.T) {
	const internal = "40 02 00 40 05 04 00000064"
	link, other, path := "\x00\x02\x00\x01a", "\x00\x02\x00\x01b", "\x00\x05\x00\x01c"
	c := start(t, &Table{Routes: map[string]string{link: "\x01"}}, nil)
	open := c.establish(openBody("0001", "005a", linkState))
	if want := unhex("801e 4004 47 80"); !bytes.Contains(open, want) { // the R bit, 30 s, and the F bit for BGP-LS
		t.Errorf("the OPEN %x lacks %x", open, want)
	}
	c.expect(announcement("0002 0001 61", internal, "01"))

	c.peer.Publish(&Table{Routes: map[string]string{link: "\x01", other: "\x02"}, Complete: true})
	c.expect(announcement("0002 0001 62", internal, "02"))
	c.expect(withdrawal("")) // End-of-RIB, only now
	c.peer.Publish(&Table{Routes: map[string]string{link: "\x01", other: "\x02", path: "\x03"}, Complete: true})
	c.expect(announcement("0005 0001 63", internal, "03"))
	c.peer.Publish(&Table{Routes: map[string]string{other: "\x09"}, Complete: true})
	c.expect(withdrawal("0002 0001 61"))
	c.expect(withdrawal("0005 0001 63")) // never with a link
	c.expect(announcement("0002 0001 62", internal, "09"))

	c.send(frame(wire.BGP_MSG_ROUTE_REFRESH, "4004 00 47"))
	c.expect(announcement("0002 0001 62", internal, "09"))

	c.stop(ErrRestart)
	if err := c.end(); !errors.Is(err, io.EOF) {
		t.Errorf("a restart ends with %v, want no NOTIFICATION", err)
	}
}

func TestEBGPCarriesOurAS(t *testing.T) {
	for capability, path := range map[string]string{
		"41 04 00000002": "40 02 06 02 01 fa56ea01",
		"":               "40 02 04 02 01 5ba0  c0 11 06 02 01 fa56ea01",
	} {
		c := start(t, &Table{Routes: map[string]string{"\x00\x02": ""}}, func(c *neighbor.Config) { c.LocalAS, c.RemoteAS = 4200000001, 2 })
		c.establish(openBody("0002", "005a", linkState, capability))
		c.expect(announcement("0002", path, ""))
		c.stop(errors.New("removed"))
		if err := c.end(); notified(err) != (codes{wire.BGP_ERROR_CEASE, wire.BGP_ERROR_SUB_OTHER_CONFIGURATION_CHANGE}) {
			t.Errorf("removing a controller ends with %v", err)
		}
	}
}

var (
	goodOpen = frame(wire.BGP_MSG_OPEN, openBody("0001", "0003", linkState, policies))
	up       = string(goodOpen) + string(frame(wire.BGP_MSG_KEEPALIVE, ""))
	garbage  = map[string]codes{
		"GET / HTTP/1.1\r\nHost: x\r\n\r\n":                                    {1, 1},
		string(marker) + "\x13\x88\x02":                                        {1, 2},
		string(frame(wire.BGP_MSG_KEEPALIVE, "00")):                            {1, 2},
		string(frame(9, "")):                                                   {1, 3},
		string(frame(wire.BGP_MSG_OPEN, "03 0001 005a c0000264 00")):           {2, 1},
		string(frame(wire.BGP_MSG_OPEN, openBody("0002", "005a", linkState))):  {2, 2},
		string(frame(wire.BGP_MSG_OPEN, "04 0001 005a c0000201 00")):           {2, 3},
		string(frame(wire.BGP_MSG_OPEN, "04 0001 005a c0000264 02 0100")):      {2, 4},
		string(frame(wire.BGP_MSG_OPEN, openBody("0001", "0001", linkState))):  {2, 6},
		string(frame(wire.BGP_MSG_OPEN, openBody("0001", "005a"))):             {2, 7},
		string(frame(wire.BGP_MSG_OPEN, openBody("0001", "005a", "01 09"))):    {2, 0},
		string(frame(wire.BGP_MSG_OPEN, openBody("0001", "005a", "41 ff"))):    {2, 0},
		string(frame(wire.BGP_MSG_OPEN, openBody("0001", "005a", "40 01 00"))): {2, 0},
		string(frame(wire.BGP_MSG_KEEPALIVE, "")):                              {5, 1},
		string(goodOpen) + string(goodOpen):                                    {5, 2},
		up + string(goodOpen):                                                  {5, 3},
		up + string(frame(wire.BGP_MSG_UPDATE, "0009 0000")):                   {3, 1},
		up: {4, 0}, // and then silence
	}
)

func TestGarbageGetsItsNotification(t *testing.T) {
	for input, want := range garbage {
		c := start(t, &Table{}, nil)
		c.accept()
		if c.send([]byte(input)); notified(c.end()) != want {
			t.Errorf("%x: the reason is %q, want %v", input, c.peer.Status().LastError, want)
		}
		c.accept() // it comes back
	}
}

func TestABrokenTunnelAttributeDoesNotResetTheSession(t *testing.T) {
	c := start(t, &Table{}, nil)
	c.establish(openBody("0001", "005a", policies))
	c.event("up [{true false}]")
	c.send(frame(wire.BGP_MSG_UPDATE, announce("0c 20 00")))
	c.event("path sub-TLV 12 overruns")
	c.send(frame(wire.BGP_MSG_UPDATE, announce(segments(label))))
	c.event("path ")

	// Its paths are kept when the connection is lost, and not when it says why it is going.
	_ = c.conn.Close()
	c.event("down [{true false}] 2m0s")
	c.establish(openBody("0001", "005a", policies))
	c.event("up")
	c.send(frame(wire.BGP_MSG_NOTIFICATION, "06 02"))
	c.event("down []")
}

func TestUnreadablePoliciesCostOnlyTheirFamily(t *testing.T) {
	const unicast = "01 04 0001 00 01 "
	for _, bad := range []string{reach("58 00000001"), "80 0e 06 0001 49 01 00 00", "80 0f 05 0001 49 58 00"} {
		c := start(t, &Table{}, nil)
		c.establish(openBody("0001", "005a", linkState, policies, unicast))
		c.event("up")
		c.send(frame(wire.BGP_MSG_UPDATE, sized("0002 08 0a", 2, basics, bad)))
		c.event("disable {true false}")
		c.event("gone 10.0.0.0/8")
		c.send(frame(wire.BGP_MSG_UPDATE, announce(segments(label)))) // ignored
		c.send(frame(wire.BGP_MSG_UPDATE, "0002 08 0b 0000"))
		c.event("gone 11.0.0.0/8")
		c.peer.Publish(&Table{Complete: true})
		c.expect(withdrawal(""))
		if status := c.peer.Status(); !strings.Contains(status.Disabled, "of ipv4-srpolicy has a wrong length") {
			t.Errorf("the status is %+v", status)
		}

		// A new session starts clean. With nothing else to save, it is reset.
		_ = c.conn.Close()
		c.event("down")
		c.establish(openBody("0001", "005a", policies))
		c.event("up")
		c.send(frame(wire.BGP_MSG_UPDATE, announce(segments(label))))
		if c.event("path "); c.peer.Status().Disabled != "" {
			t.Errorf("the status is %+v", c.peer.Status())
		}
		c.send(frame(wire.BGP_MSG_UPDATE, update(basics, bad)))
		if got := notified(c.end()); got.code != wire.BGP_ERROR_UPDATE_MESSAGE_ERROR {
			t.Errorf("%s: the NOTIFICATION is %v", bad, got)
		}
	}
}

func TestEachKindOfBadUpdateIsLoggedOnce(t *testing.T) {
	var log strings.Builder
	peer := NewPeer(neighbor.Config{}, nil, nil, Start{}, slog.New(slog.NewTextHandler(&log, nil)))
	decoder := message.Decoder{
		LocalID: ip("192.0.2.1"), RemoteID: ip("192.0.2.100"), Internal: true, FourOctetAS: true,
		Families: map[wire.RouteFamily]bool{wire.RF_SR_POLICY_IPv4: true},
	}
	r := receiver{session: &session{Peer: peer}, decoder: decoder, logged: map[string]bool{}}
	for kind := range 100 {
		for range 2 {
			if err := r.handleUpdate(unhex(announce(fmt.Sprintf("%02x 20 00", kind)))); err != nil {
				t.Fatal(err)
			}
		}
		if lines := strings.Count(log.String(), "\n"); lines != min(kind+1, 20) || peer.Status().BadUpdates != 2*(kind+1) {
			t.Fatalf("after %d kinds, the count is %d and the log is\n%s", kind+1, peer.Status().BadUpdates, &log)
		}
	}
}

func TestAControllerThatStopsReadingHoldsNobodyUp(t *testing.T) {
	big := func(attribute string) *Table {
		table := &Table{Routes: map[string]string{}}
		for n := range 5000 {
			table.Routes[fmt.Sprint("\x00\x02", n)] = attribute
		}
		return table
	}
	tables := []*Table{big(strings.Repeat("a", 3900)), big(strings.Repeat("b", 3900))}
	c := start(t, tables[0], nil)
	c.establish(openBody("0001", "0003", linkState))
	c.event("up")
	for n := 0; len(c.events) == 0; n++ { // it keeps the session alive, and reads nothing
		c.peer.Publish(tables[n%2])
		_, _ = c.conn.Write(frame(wire.BGP_MSG_KEEPALIVE, ""))
		time.Sleep(10 * time.Millisecond)
	}
	c.accept()
	if reason := c.peer.Status().LastError; reason != "it stopped reading" {
		t.Errorf("the reason is %q", reason)
	}
}

func FuzzMessages(f *testing.F) {
	for input := range garbage {
		f.Add([]byte(input))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		for in := bytes.NewReader(input); ; {
			kind, body, err := message.Read(in, new([message.MaxSize]byte))
			if err != nil {
				_ = err.Error()
				return
			}
			if kind != wire.BGP_MSG_OPEN {
				continue
			}
			if terms, err := negotiate(neighbor.Config{RemoteAS: 1, HoldTime: time.Minute}, body); err == nil && (terms.RemoteAS != 1 || terms.holdTime > time.Minute) {
				t.Fatalf("these terms were accepted: %+v", terms)
			}
		}
	})
}
