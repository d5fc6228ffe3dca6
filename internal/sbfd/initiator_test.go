package sbfd

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"epe-agent/internal/policy"
)

// A loopback is a transport that leads straight to a responder.
type loopback struct {
	*responder
	replies []reply
	woken   chan struct{}
	closed  bool
}

func (l *loopback) send(_ *policy.Probe, packet []byte) error {
	l.answer(probeFrom("192.0.2.1:49152", "127.0.0.1:7784", packet), false, time.Now(), func(c control, from netip.Addr, _ netip.AddrPort, _ bool) error {
		l.replies = append(l.replies, reply{control: c, from: from})
		l.interrupt()
		return nil
	})
	return nil
}

func (l *loopback) wait(deadline time.Time) {
	var timeout <-chan time.Time
	if !deadline.IsZero() {
		timeout = time.After(time.Until(deadline))
	}
	select {
	case <-l.woken:
	case <-timeout:
	}
}

func (l *loopback) interrupt() {
	select {
	case l.woken <- struct{}{}:
	default:
	}
}

func (l *loopback) receive(handle func([]byte, netip.Addr)) {
	for _, r := range l.replies {
		handle(r.append(nil), r.from)
	}
	l.replies = nil
}

func (l *loopback) close() { l.closed = true }

func TestTheInitiatorFollowsItsProbes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wire, changes := &loopback{responder: newResponder(), woken: make(chan struct{}, 1)}, make(chan struct{}, 100)
		in := NewInitiator(func() { changes <- struct{}{} })
		in.open = func() (transport, error) { return nil, errors.New("no sockets") }
		live, dead := testProbe, testProbe
		dead.Discriminator++
		if err := in.Probe([]policy.Probe{live}); err == nil || in.Verdicts() != nil || len(changes) != 1 {
			t.Fatalf("without sockets: %v, %v", err, in.Verdicts())
		}

		in.open = func() (transport, error) { return wire, nil }
		for range 5 { // as each pass of the loop does
			if err := in.Probe([]policy.Probe{live, dead}); err != nil {
				t.Fatal(err)
			}
			time.Sleep(time.Second)
		}
		verdicts := in.Verdicts()
		if verdicts[live.ProbeKey].State != policy.ProbeUp || verdicts[dead.ProbeKey].State != policy.ProbeUnanswered || len(changes) != 4 {
			t.Errorf("after %d changes the verdicts are %v", len(changes), verdicts)
		}
		if stats := in.Stats()[live.ProbeKey]; stats.Sent < 50 || stats.Sent > 72 || stats.Received+1 < stats.Sent {
			t.Errorf("after five seconds the figures are %+v", stats)
		}
		if in.Close(); !wire.closed || len(in.Verdicts()) != 0 || len(verdicts) != 2 {
			t.Errorf("after closing, the verdicts are %v, and the old ones %v", in.Verdicts(), verdicts)
		}
	})
}
