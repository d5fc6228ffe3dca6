package sbfd

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// A Reflector answers probes. Any goroutine may call its methods, and the zero
// value answers none.
type Reflector struct {
	// IsLocalSID reports whether an address is one of this router's SRv6 SIDs.
	// Without it, no SRv6 probe is answered. It is set before the first Reflect.
	IsLocalSID func(netip.Addr) bool

	running sync.WaitGroup

	mu        sync.Mutex
	responder responder
	server    *server // nil while it is off
	clean     bool    // the discard route is known to be absent
}

// Reflect says what to answer from now on. With nil, nothing is answered.
func (r *Reflector) Reflect(reflection *policy.Reflection) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if reflection == nil {
		if r.stop(); !r.clean { // an earlier agent may have left the route
			_ = Cleanup() // it does no harm if it stays
			r.clean = true
		}
		return nil
	}
	r.clean = false
	r.responder.configure(*reflection)
	r.responder.sids.ask = r.IsLocalSID
	if r.server == nil {
		if r.server, err = openServer(); err != nil {
			return err
		}
		s := r.server
		r.running.Go(func() { r.run(s) })
	}
	return r.server.tap(slices.Collect(maps.Values(reflection.Links)))
}

func (r *Reflector) stop() {
	if r.server != nil {
		r.server.poller.interrupt()
		r.server = nil
	}
}

// run works with a server for as long as it is the reflector's.
func (r *Reflector) run(s *server) {
	in, out := make([]byte, maxPacket), make([]byte, 0, controlLength)
	var neighbor *syscall.SockaddrLinklayer // that the packet in hand came from
	send := func(reply control, from netip.Addr, to netip.AddrPort, retrace bool) error {
		d := datagram{netip.AddrPortFrom(from, Port), to, reply.append(out)}
		if retrace {
			return s.sendTo(neighbor, d)
		}
		return s.route(d)
	}
	answer := func(packet []byte, from syscall.Sockaddr) {
		if neighbor, _ = from.(*syscall.SockaddrLinklayer); neighbor != nil {
			r.responder.answer(packet, neighbor.Protocol == sr.NetworkOrder(unix.ETH_P_MPLS_UC), time.Now(), send)
		}
	}
	var taps []int
	for {
		r.mu.Lock()
		if r.server != s {
			r.mu.Unlock()
			s.close()
			return
		}
		taps = slices.AppendSeq(taps[:0], maps.Values(s.taps))
		handled := 0
		for _, fd := range taps {
			handled += drain(fd, in, answer)
		}
		r.mu.Unlock()
		if handled >= leastBurst {
			s.poller.gather(time.Time{})
		} else {
			s.poller.wait(time.Time{}, taps...)
		}
	}
}

// Stats returns what has become of the probes so far.
func (r *Reflector) Stats() policy.ReflectorStats {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.responder.stats
}

// SayAdminDown has the initiators keep their paths while this agent restarts (RFC
// 7880 §7.2.3). It returns once each has had time to hear.
func (r *Reflector) SayAdminDown() {
	r.mu.Lock()
	r.responder.stopping = true
	wait := r.responder.farewell(time.Now())
	r.mu.Unlock()
	time.Sleep(wait)
}

// Close stops answering. The discard route stays, as the probes go on arriving.
func (r *Reflector) Close() {
	r.mu.Lock()
	r.stop()
	r.mu.Unlock()
	r.running.Wait()
}
