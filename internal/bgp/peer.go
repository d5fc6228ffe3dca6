// Package bgp keeps one BGP session to each controller, and one to bgpd for its
// coloured routes. It sends BGP-LS and labelled unicast, and gives the SR Policies
// and coloured routes that come back to a Sink. It has no RIB and passes no route
// on to another neighbor. Package message encodes and decodes the bytes.
//
// A controller that is slow, flaps or sends garbage holds up only its own
// goroutines, and costs the memory of one table.
package bgp

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

// A Table is what a controller should know. It is not changed once published.
type Table struct {
	// Routes maps each BGP-LS NLRI to the value of its BGP-LS attribute.
	Routes  map[string]string
	Labeled sr.LabeledRoutes
	// Complete allows the End-of-RIB of BGP-LS, at which a controller drops what it has kept
	// from before our restart.
	Complete bool
}

// A Sink takes what controllers send. Its methods return quickly.
type Sink interface {
	// Up gives what the controller's OPEN says of graceful restart.
	Up(controller string, restart rib.Restart)
	Update(controller string, u rib.Update)
	EndOfRIB(controller string, f rib.Family)
	// Disable says that a family is withdrawn whole, and ignored for the rest of the session.
	Disable(controller string, f rib.Family)
	// Down lists the families to keep for the controller's restart time.
	Down(controller string, keep []rib.Family, restart time.Duration)
}

// ErrRestart is the cause with which to end Run, to close the session without
// a NOTIFICATION, so that the controller keeps our routes (RFC 4724).
var ErrRestart = errors.New("the agent is stopping")

// A Peer is one neighbor: a controller, or bgpd.
type Peer struct {
	config    neighbor.Config
	sink      Sink
	listeners *Listeners
	log       *slog.Logger

	table    atomic.Pointer[Table]
	changed  chan struct{}
	incoming chan net.Conn
	// endSession ends the latest connection. It does nothing if that has ended already.
	endSession atomic.Pointer[context.CancelCauseFunc]
	// restarted and preserved are the R and F bits of the next OPEN.
	restarted, preserved bool
	// lastNotification describes the NOTIFICATION with which the controller ended
	// its last session, if it did.
	lastNotification string

	mu     sync.Mutex
	status neighbor.Status
}

// Start is what a peer's first session tells the neighbor about this agent (RFC 4724 §3).
type Start struct {
	// Restarted is the R bit: this is the first session since the process restarted.
	Restarted bool
	// Preserved is the F bit: the routes of an earlier agent were still in the kernel.
	Preserved bool
}

// NewPeer returns a peer that has yet to Run.
func NewPeer(config neighbor.Config, sink Sink, listeners *Listeners, start Start, log *slog.Logger) *Peer {
	p := &Peer{
		config: config, sink: sink, listeners: listeners, log: log.With(logKey(config), config.Name),
		changed: make(chan struct{}, 1), incoming: make(chan net.Conn, 1), restarted: start.Restarted, preserved: start.Preserved,
		status: neighbor.Status{State: "Idle", Since: time.Now()},
	}
	p.table.Store(&Table{})
	return p
}

// logKey says what kind of neighbor a line of the log is about.
func logKey(c neighbor.Config) string {
	if c.UnicastOnly {
		return "neighbor"
	}
	return "controller"
}

// subject names the session at the start of a line of the log.
func (p *Peer) subject() string {
	if p.config.UnicastOnly {
		return "the session for bgpd's coloured routes"
	}
	return "controller"
}

// Publish replaces the table. It never waits.
func (p *Peer) Publish(t *Table) {
	p.table.Store(t)
	select {
	case p.changed <- struct{}{}:
	default:
	}
}

// Status returns the state of the session.
func (p *Peer) Status() neighbor.Status {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.status
}

func (p *Peer) update(change func(*neighbor.Status)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.status)
}

const (
	firstRetry = 100 * time.Millisecond
	lastRetry  = 5 * time.Second
	// A session that lasted this long was no flap, and is retried at once.
	stableAfter = 30 * time.Second
)

// Run keeps the session up until ctx ends.
func (p *Peer) Run(ctx context.Context) {
	defer p.listeners.leave(p)
	retry := firstRetry
	for {
		conn, err := p.connect(ctx)
		start := time.Now()
		if err == nil {
			err = p.serve(ctx, conn)
		}
		p.recordDown(err, ctx.Err() == nil)
		if time.Since(start) > stableAfter || errors.Is(err, errReset) {
			retry = firstRetry
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retry - rand.N(retry/4)):
			retry = min(2*retry, lastRetry)
		}
	}
}

var errReset = &message.Error{
	Notification: message.Notification{Code: wire.BGP_ERROR_CEASE, Subcode: wire.BGP_ERROR_SUB_ADMINISTRATIVE_RESET},
	Reason:       "the operator reset the session",
}

// Reset ends the session with a NOTIFICATION, so that both sides start afresh.
func (p *Peer) Reset() {
	if end := p.endSession.Load(); end != nil {
		(*end)(errReset)
	}
}

func (p *Peer) connect(ctx context.Context) (net.Conn, error) {
	if !p.config.Listen.IsValid() {
		p.update(func(s *neighbor.Status) { s.State = "Connect" })
		return dial(ctx, p.config)
	}
	if err := p.listeners.join(p); err != nil {
		return nil, err
	}
	p.update(func(s *neighbor.Status) { s.State = "Active" })
	select {
	case conn := <-p.incoming:
		return conn, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// recordDown records the end of a session or of an attempt, and logs it if it is news.
func (p *Peer) recordDown(err error, unexpected bool) {
	// Without the addresses, whose ports differ each time.
	if op := (*net.OpError)(nil); errors.As(err, &op) {
		err = op.Err
	}
	reason := sr.Printable(err.Error())
	if errors.Is(err, io.EOF) {
		reason = "it closed the connection"
	}
	was := p.Status()
	// A controller that was shut down goes on to refuse connections. What it said
	// when it left explains that, so it stays in view.
	switch {
	case was.State == neighbor.Established && errors.As(err, &message.Notification{}):
		p.lastNotification = reason
	case was.State == neighbor.Established:
		p.lastNotification = ""
	case p.lastNotification != "" && p.lastNotification != reason:
		reason += "; before that, " + p.lastNotification
	}
	p.update(func(s *neighbor.Status) {
		if s.State == neighbor.Established {
			s.Since = time.Now()
		}
		s.State, s.LastError, s.Disabled, s.Sent, s.SentLabeled = "Idle", reason, "", nil, nil
	})
	if unexpected && (was.State == neighbor.Established || was.LastError != reason) {
		p.log.Warn(p.subject()+" is down", "reason", reason)
	}
}
