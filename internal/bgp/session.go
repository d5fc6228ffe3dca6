package bgp

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const (
	headerSize = wire.BGP_HEADER_LENGTH
	maxMessage = wire.BGP_MAX_MESSAGE_LENGTH
	// patience bounds the wait for an OPEN, and for a write where no hold time does.
	patience = 30 * time.Second
)

var marker = bytes.Repeat([]byte{0xff}, 16)

// A session is one TCP connection. One goroutine reads it and one writes it.
type session struct {
	*Peer
	terms
	ctx     context.Context
	conn    net.Conn
	in      *bufio.Reader
	out     *bufio.Writer
	message [maxMessage]byte
	refresh chan struct{}
	torn    bool // what has been written may end in the middle of a message
}

// serve runs a connection through the states of RFC 4271 §8, and returns why it ended.
func (p *Peer) serve(parent context.Context, conn net.Conn) error {
	defer func() { _ = conn.Close() }()
	ctx, end := context.WithCancelCause(parent)
	defer end(nil)
	s := &session{Peer: p, ctx: ctx, conn: conn, in: bufio.NewReader(conn), refresh: make(chan struct{}, 1)}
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

	notification := (*reset)(nil)
	if !errors.As(err, &notification) && parent.Err() != nil && !errors.Is(err, ErrRestart) {
		notification = &reset{code: wire.BGP_ERROR_CEASE, subcode: wire.BGP_ERROR_SUB_OTHER_CONFIGURATION_CHANGE}
	}
	if notification != nil && !s.torn {
		message, _ := wire.NewBGPNotificationMessage(notification.code, notification.subcode, notification.data).Serialize()
		_ = conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
		_, _ = conn.Write(message)
	}
	if established && p.config.AcceptPolicies && !errors.Is(err, ErrRestart) {
		if notification != nil || errors.As(err, &notified{}) {
			s.restartable = nil
		}
		p.sink.Down(p.config.Name, s.restartable, s.restartTime)
	}
	return err
}

func (s *session) handshake() error {
	s.update(func(status *Status) { status.State = "OpenSent" })
	if err := s.write(s.open()); err != nil {
		return err
	}
	body, err := s.expect(wire.BGP_MSG_OPEN, wire.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENSENT_STATE)
	if err != nil {
		return err
	}
	if s.terms, err = s.config.negotiate(body); err != nil {
		return err
	}
	s.update(func(status *Status) { status.State = "OpenConfirm" })
	if err := s.write(wire.NewBGPKeepAliveMessage()); err != nil {
		return err
	}
	if _, err := s.expect(wire.BGP_MSG_KEEPALIVE, wire.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENCONFIRM_STATE); err != nil {
		return err
	}

	s.restarted, s.Peer.preserved = false, true
	s.update(func(status *Status) {
		status.State, status.Since, status.LastError = Established, time.Now(), ""
		status.LinkState, status.GracefulRestart = s.Families[wire.RF_LS], s.helps && s.config.RestartTime > 0
		status.Establishments++
	})
	s.log.Info("controller is up", "bgp-ls", s.Families[wire.RF_LS], "graceful-restart", s.helps)
	if s.config.AcceptPolicies {
		s.sink.Up(s.config.Name, s.terms.preserved)
		for family, f := range PolicyFamilies {
			if !s.Families[family] { // nothing will come, so there is nothing to wait for
				s.sink.EndOfRIB(s.config.Name, f)
			}
		}
	}
	return nil
}

func (s *session) expect(want, subcode uint8) ([]byte, error) {
	kind, body, err := s.read(patience)
	if err == nil && kind != want {
		err = resetf(wire.BGP_ERROR_FSM_ERROR, subcode, nil, "it sent a message of type %d before the session was up", kind)
	}
	return body, err
}

// read returns the next message, whose body is good until the next read.
func (s *session) read(timeout time.Duration) (kind uint8, body []byte, err error) {
	var deadline time.Time
	if timeout > 0 {
		deadline = time.Now().Add(timeout)
	}
	if err := errors.Join(s.conn.SetReadDeadline(deadline), s.ctx.Err()); err != nil {
		return 0, nil, err
	}
	kind, body, err = readMessage(s.in, &s.message)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = resetf(wire.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, nil, "it sent nothing for %s", timeout)
	}
	return kind, body, err
}

// bodySizes gives the least and the most that each type of message may hold.
var bodySizes = map[uint8][2]int{
	wire.BGP_MSG_OPEN: {10, maxMessage}, wire.BGP_MSG_UPDATE: {4, maxMessage}, wire.BGP_MSG_NOTIFICATION: {2, maxMessage},
	wire.BGP_MSG_KEEPALIVE: {0, 0}, wire.BGP_MSG_ROUTE_REFRESH: {4, maxMessage},
}

// readMessage checks a header as RFC 4271 §6.1 says, and reads the body. It
// returns a NOTIFICATION as an error.
func readMessage(in io.Reader, buffer *[maxMessage]byte) (kind uint8, body []byte, err error) {
	header := buffer[:headerSize]
	if _, err := io.ReadFull(in, header); err != nil {
		return 0, nil, err
	}
	kind, length := header[18], int(binary.BigEndian.Uint16(header[16:]))
	const code = wire.BGP_ERROR_MESSAGE_HEADER_ERROR
	switch sizes, known := bodySizes[kind]; {
	case !bytes.HasPrefix(header, marker):
		return 0, nil, resetf(code, wire.BGP_ERROR_SUB_CONNECTION_NOT_SYNCHRONIZED, nil, "it sent something that is not BGP")
	case length < headerSize+sizes[0] || length > maxMessage || known && length > headerSize+sizes[1]:
		return 0, nil, resetf(code, wire.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH, header[16:18], "it sent a message of length %d", length)
	case !known:
		return 0, nil, resetf(code, wire.BGP_ERROR_SUB_BAD_MESSAGE_TYPE, header[18:], "it sent a message of the unknown type %d", kind)
	}
	body = buffer[headerSize:length]
	if _, err := io.ReadFull(in, body); err != nil {
		return 0, nil, err
	}
	if kind == wire.BGP_MSG_NOTIFICATION {
		return 0, nil, notified{body[0], body[1]}
	}
	return kind, body, nil
}

// Write writes to the connection, and gives up on a controller that has taken
// nothing for the hold time (RFC 9687).
func (s *session) Write(data []byte) (int, error) {
	timeout := s.hold
	if timeout == 0 {
		timeout = patience
	}
	if err := errors.Join(s.conn.SetWriteDeadline(time.Now().Add(timeout)), s.ctx.Err()); err != nil {
		return 0, err
	}
	n, err := s.conn.Write(data)
	if s.torn = s.torn || n > 0; errors.Is(err, os.ErrDeadlineExceeded) {
		err = errors.New("it stopped reading")
	}
	return n, err
}

func (s *session) write(message *wire.BGPMessage) error {
	data, err := message.Serialize()
	if err != nil {
		return err
	}
	_, _ = s.out.Write(data) // Flush reports it
	return s.flush()
}

func (s *session) flush() error {
	err := s.out.Flush()
	s.torn = s.torn && err != nil
	return err
}
