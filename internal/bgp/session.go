package bgp

import (
	"bufio"
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/neighbor"
)

// defaultTimeout bounds the wait for an OPEN, and for a write if there is no hold time.
const defaultTimeout = 30 * time.Second

// A session is one TCP connection. One goroutine reads it and one writes it.
type session struct {
	*Peer
	negotiated
	ctx            context.Context
	conn           net.Conn
	in             *bufio.Reader
	out            *bufio.Writer
	buffer         [message.MaxSize]byte
	refresh        chan struct{}
	refreshLabeled chan struct{}
	// midMessage is set if a failed write may have ended in the middle of a
	// message. No NOTIFICATION can follow that.
	midMessage bool
}

// serve runs a connection through the states of RFC 4271 §8, and returns why it ended.
func (p *Peer) serve(parent context.Context, conn net.Conn) error {
	defer func() { _ = conn.Close() }()
	ctx, end := context.WithCancelCause(parent)
	defer end(nil)
	p.endSession.Store(&end)
	s := &session{Peer: p, ctx: ctx, conn: conn, in: bufio.NewReader(conn), refresh: make(chan struct{}, 1), refreshLabeled: make(chan struct{}, 1)}
	s.out = bufio.NewWriterSize(s, 64<<10)
	interrupted := make(chan struct{})
	context.AfterFunc(ctx, func() {
		_ = conn.SetDeadline(time.Now())
		close(interrupted)
	})

	err := s.handshake()
	established := err == nil
	if established {
		var reading sync.WaitGroup
		reading.Go(func() { end(s.receive()) })
		end(s.send())
		reading.Wait()
	}
	end(err)
	<-interrupted
	err = context.Cause(ctx)

	notification, send := notificationFor(err, parent.Err() != nil)
	if send && !s.midMessage {
		notify(conn, notification)
	}
	if established && p.config.AcceptPolicies && !errors.Is(err, ErrRestart) {
		s.reportDown(send || errors.As(err, &message.Notification{}))
	}
	return err
}

// notificationFor returns the NOTIFICATION to send, if any, when a session ends
// with err. Stopped says that the peer was told to stop.
func notificationFor(err error, stopped bool) (n message.Notification, send bool) {
	if fault := (*message.Error)(nil); errors.As(err, &fault) {
		return fault.Notification, true
	}
	cease := message.Notification{Code: wire.BGP_ERROR_CEASE, Subcode: wire.BGP_ERROR_SUB_OTHER_CONFIGURATION_CHANGE}
	return cease, stopped && !errors.Is(err, ErrRestart)
}

// notify sends a NOTIFICATION, if the connection has room for it.
func notify(conn net.Conn, n message.Notification) {
	_ = conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
	_, _ = conn.Write(n.Encode())
}

// reportDown tells the sink that the session has ended. After a NOTIFICATION in
// either direction, none of the neighbor's routes are kept (RFC 4724 §4).
func (s *session) reportDown(notified bool) {
	restart := neighborRestart(s.restart)
	if notified {
		restart.Families = nil
	}
	s.sink.Down(s.config.Name, restart.Families, restart.Time)
}

func (s *session) handshake() error {
	s.update(func(status *neighbor.Status) { status.State = "OpenSent" })
	if err := s.write(s.open().Encode()); err != nil {
		return err
	}
	body, err := s.expect(wire.BGP_MSG_OPEN, wire.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENSENT_STATE)
	if err != nil {
		return err
	}
	if s.negotiated, err = negotiate(s.config, body); err != nil {
		return err
	}
	s.update(func(status *neighbor.Status) { status.State = "OpenConfirm" })
	if err := s.write(message.Keepalive()); err != nil {
		return err
	}
	if _, err := s.expect(wire.BGP_MSG_KEEPALIVE, wire.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENCONFIRM_STATE); err != nil {
		return err
	}

	s.restarted, s.preserved = false, true
	s.update(func(status *neighbor.Status) {
		status.State, status.Since, status.LastError = neighbor.Established, time.Now(), ""
		status.LinkState, status.GracefulRestart = s.Families[wire.RF_LS], s.restartsGracefully()
		status.LabeledIPv4, status.LabeledIPv6 = s.Families[wire.RF_IPv4_MPLS], s.Families[wire.RF_IPv6_MPLS]
		status.Establishments++
	})
	s.logUp()
	if s.config.AcceptPolicies {
		s.sink.Up(s.config.Name, neighborRestart(s.restart))
		for family, f := range message.PolicyFamilies {
			if !s.Families[family] { // nothing will come, so there is nothing to wait for
				s.sink.EndOfRIB(s.config.Name, f)
			}
		}
	}
	return nil
}

// restartsGracefully reports whether the neighbor keeps our routes while the agent restarts.
func (s *session) restartsGracefully() bool { return s.restart != nil && s.config.RestartTime > 0 }

func (s *session) logUp() {
	var with []any
	if !s.config.UnicastOnly {
		labeled := s.Families[wire.RF_IPv4_MPLS] || s.Families[wire.RF_IPv6_MPLS]
		with = []any{"bgp-ls", s.Families[wire.RF_LS], "labeled-unicast", labeled, "graceful-restart", s.restartsGracefully()}
	}
	s.log.Info(s.subject()+" is up", with...)
}

func (s *session) expect(want, subcode uint8) ([]byte, error) {
	kind, body, err := s.read(defaultTimeout)
	if err == nil && kind != want {
		err = message.Errorf(wire.BGP_ERROR_FSM_ERROR, subcode, nil, "it sent a message of type %d before the session was up", kind)
	}
	return body, err
}

// read returns the next message, whose body is valid until the next read.
func (s *session) read(timeout time.Duration) (kind uint8, body []byte, err error) {
	var deadline time.Time
	if timeout > 0 {
		deadline = time.Now().Add(timeout)
	}
	if err := errors.Join(s.conn.SetReadDeadline(deadline), s.ctx.Err()); err != nil {
		return 0, nil, err
	}
	kind, body, err = message.Read(s.in, &s.buffer)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = message.Errorf(wire.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, nil, "it sent nothing for %s", timeout)
	}
	return kind, body, err
}

// Write writes to the connection, and gives up on a controller that has taken
// nothing for the hold time (RFC 9687).
func (s *session) Write(data []byte) (int, error) {
	timeout := s.holdTime
	if timeout == 0 {
		timeout = defaultTimeout
	}
	if err := errors.Join(s.conn.SetWriteDeadline(time.Now().Add(timeout)), s.ctx.Err()); err != nil {
		return 0, err
	}
	n, err := s.conn.Write(data)
	if s.midMessage = s.midMessage || n > 0; errors.Is(err, os.ErrDeadlineExceeded) {
		err = errors.New("it stopped reading")
	}
	return n, err
}

func (s *session) write(data []byte) error {
	_, _ = s.out.Write(data) // Flush reports it
	return s.flush()
}

func (s *session) flush() error {
	err := s.out.Flush()
	s.midMessage = s.midMessage && err != nil
	return err
}
