// Package frr reads BGP sessions from bgpd's vty socket. It sends only show
// commands and never changes FRR's configuration. A reply that is late or that
// cannot be read is an error, never an empty list of sessions.
package frr

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

const (
	replyTimeout = 5 * time.Second
	maxReply     = 256 << 20
)

// A vty is a connection to one FRR daemon, with one command in flight at a time.
type vty struct {
	conn   *net.UnixConn
	stop   func() bool
	buffer []byte
	passed []int // descriptors that came with replies
}

// Socket returns the path of a daemon's vty socket.
func Socket(dir, daemon string) string { return filepath.Join(dir, daemon+".vty") }

func dial(ctx context.Context, path string) (*vty, error) {
	conn, err := (&net.Dialer{Timeout: replyTimeout}).DialContext(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	v := &vty{conn: conn.(*net.UnixConn), stop: context.AfterFunc(ctx, func() { _ = conn.Close() })}
	if _, err := v.ask("enable"); err != nil { // for the running configuration and the log
		v.close()
		return nil, err
	}
	return v, nil
}

func (v *vty) close() {
	v.stop()
	_ = v.conn.Close()
	for _, fd := range v.passed {
		_ = unix.Close(fd)
	}
}

var errRefused = errors.New("refused")

// ask returns the reply to a command, which is good until the next.
func (v *vty) ask(command string) ([]byte, error) {
	if err := v.conn.SetDeadline(time.Now().Add(replyTimeout)); err != nil {
		return nil, err
	}
	if _, err := v.conn.Write(append([]byte(command), 0)); err != nil {
		return nil, err
	}
	// A reply ends in three NULs and a status.
	reply, control := v.buffer[:0], make([]byte, unix.CmsgSpace(4))
	for len(reply) < 4 || !bytes.Equal(reply[len(reply)-4:len(reply)-1], []byte{0, 0, 0}) {
		if len(reply) > maxReply {
			return nil, fmt.Errorf("%q: the reply is over %d MiB", command, maxReply>>20)
		}
		reply = slices.Grow(reply, 16<<10)
		n, controlLength, _, _, err := v.conn.ReadMsgUnix(reply[len(reply):cap(reply)], control)
		if timeout := net.Error(nil); errors.As(err, &timeout) && timeout.Timeout() {
			return nil, fmt.Errorf("no answer in %s", replyTimeout)
		} else if err != nil || n == 0 {
			return nil, errors.New("it closed its vty socket")
		}
		reply = reply[:len(reply)+n]
		if messages, _ := unix.ParseSocketControlMessage(control[:controlLength]); len(messages) > 0 {
			fds, _ := unix.ParseUnixRights(&messages[0])
			v.passed = append(v.passed, fds...)
		}
	}
	if cap(reply) <= 1<<20 { // keep what the polls need, not what a rare full read does
		v.buffer = reply
	}
	text, status := reply[:len(reply)-4], reply[len(reply)-1]
	if status != 0 {
		return nil, fmt.Errorf("%q was %w: %s", command, errRefused, sr.Printable(string(bytes.TrimSpace(text[:min(len(text), 200)]))))
	}
	return text, nil
}
